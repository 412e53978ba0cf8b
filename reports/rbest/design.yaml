model: trial.py:model
data: trial.json
hyperparameters:
  w: Uniform(0, 0.2)
claims:
  - difference > 0
simulate:
  count: 10000
  at: [{w: 0}, {w: 0.2}]
  truth:
    - {control_rate: 0.2586, treated_rate: 0.5286}
    - {control_rate: 0.2586, treated_rate: 0.5566}
    - {control_rate: 0.2586, treated_rate: 0.5886}
    - {control_rate: 0.2586, treated_rate: 0.6266}
    - {control_rate: 0.2586, treated_rate: 0.6586}
