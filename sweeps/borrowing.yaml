model: borrowing.py:model
data: borrowing.json  # simulated, with response rates of 0.3 for all controls and 0.5 for the treated
hyperparameters:
  eta: Uniform(0, 1)
temper:
  eta: [earlier]
claims:
  - effect > 0
