model: survey.py:model
data: survey.json  # simulated, with phi = 0 and bias = 2
hyperparameters:
  eta: Uniform(0, 1)
  bias_scale: LogUniform(0.1, 10)
temper:
  eta: [Y]
local: [bias]
