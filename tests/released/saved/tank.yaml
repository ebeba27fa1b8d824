name: tank
model:
  states:
    V: {initial: 1, unit: L, rate: F - k*V}
  controls:
    F: {min: 0, max: 2, unit: L/h}
  parameters:
    k: {value: 0.2, min: 0.01, max: 1}
objective:
  maximize: {final: V}
horizon: {duration: 2, steps: 2}
