"""Small problems whose studies are known in closed form."""

import krausen

# The best feed is as much as p <= 6 allows: a volume of 6/Y.
TANK_TEXT = """
name: tank
model:
  states:
    V: {initial: 0, rate: F}
    p: {initial: 0, max: 6, rate: (Y + Z)*F}
  controls:
    F: {min: 0, max: 5}
  parameters:
    Y: {value: 0.5, sd: 0.03}
    Z: {value: 0, sd: 0.04}
    least: 0
objective: {maximize: {final: V}}
constraints: {final: [V >= least]}
horizon: {duration: 4, steps: 4, method: euler}
"""
TANK = krausen.loads(TANK_TEXT)

SERIES = krausen.loads("""
name: series
model:
  states:
    A: {initial: 1, rate: -k1*A}
    B: {initial: 0, rate: k1*A - k2*B}
  parameters:
    k1: {value: 0.7, min: 0.3, max: 5}
    k2: {value: 0.2, min: 0.01, max: 0.29}
horizon: {duration: 20}
""")
