model: borrowing.py:model
data: borrowing.json
hyperparameters:
  eta: Uniform(0, 1)
temper:
  eta: [earlier]
claims:
  - effect > 0
simulate:
  count: 10000
  keep: [earlier]
  truth:
    - {control_rate: 0.3, treated_rate: 0.3}
    - {control_rate: 0.4, treated_rate: 0.4}
    - {control_rate: 0.5, treated_rate: 0.5}
    - {control_rate: 0.3, treated_rate: 0.5}
