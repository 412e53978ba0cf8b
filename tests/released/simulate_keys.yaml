# The keys of a simulation study.
model: trial.py:model
data: trial.json
hyperparameters: {eta: "Uniform(0, 1)"}
temper: {eta: [earlier]}
claims: ["mu > 0"]
simulate:
  count: 130
  truth: [{mu: 0}, {mu: 1}]
  keep: [earlier]
  model: trial.py:noisier
  at: [{eta: 0}, {eta: 1}]
  level: 0.99
  alpha: 0.1
train: {steps: 200}
flow: {layers: 1, width: 8}
