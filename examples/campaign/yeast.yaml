name: yeast-campaign
description: Yeast that wastes glucose when there is much of it. The files beside this one are simulated from it.
model:
  states:
    x: {initial: 1.5, min: 0, unit: g/L, rate: (mu - F/V)*x}
    s: {initial: 5, min: 0, unit: g/L, rate: F/V*(s_in - s) - qs*x}
    V: {initial: 1, max: 1.6, unit: L, rate: F}
  controls:
    F: {min: 0, max: 0.1, guess: 0.02, unit: L/h}
  parameters:
    qs_max: {value: 0.6, min: 0.1, max: 3, unit: 1/h}
    Y: {value: 0.4, min: 0.1, max: 0.7}
    K_waste: {value: 20, min: 2, max: 200, unit: g/L}
    k_gas: {value: 0.5, min: 0.01, max: 5}
    Ks: {value: 0.5, unit: g/L}
    s_in: {value: 200, unit: g/L}
  expressions:
    qs: qs_max*s/(Ks + s)
    mu: Y*qs/(1 + s/K_waste)
    CO2: k_gas*(qs - mu)*x*V
objective:
  maximize: {final: x*V}
constraints:
  path: [CO2 <= 3]
  final: [s <= 1]
horizon: {duration: 12, steps: 24}
