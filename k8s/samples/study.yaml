# How likely is the best plan to overflow the tank, if the pump and the strain differ from what is planned with?
# For the parameters of a fit, add   fits: [{configMapKeyRef: {name: FITJOB-result, key: archive.zip}}]
# In place of risk, a study can be a sweep, a tradeoff, a design, or   confidence: {level: 0.95}
apiVersion: krausen.dev/v1alpha1
kind: StudyJob
metadata:
  name: overflow
spec:
  problem:
    text: |
      name: overflow
      model:
        states:
          x: {initial: 1, unit: g/L, rate: (mu - pump*F/V)*x}
          s: {initial: 5, unit: g/L, rate: pump*F/V*(200 - s) - mu/Yxs*x}
          V: {initial: 1, max: 2, unit: L, rate: pump*F}
        controls:
          F: {min: 0, max: 0.2, unit: L/h}
        parameters:
          pump: {value: 1, sd: 0.03}
          mu_max: {value: 0.3, sd: 0.01}
          Yxs: {value: 0.5, sd: 0.02}
        expressions:
          mu: mu_max*haldane(s, 1, 60)
      objective: {maximize: {final: x*V}}
      horizon: {duration: 24, steps: 24}
  risk:
    draws: 100000
    sobol: true
  activeDeadlineSeconds: 3600
  ttlSecondsAfterFinished: 86400
