# How the amortisation gap depends on the flow's width and on the steps of training.
# Counts: Maucort-Boulch, Franceschi and Plummer (2008), as used by Plummer (2015).
model: hpv
hyperparameters:
  eta: Uniform(0, 1)
  c1: Uniform(0, 15)
  c2: Uniform(0, 15)
temper:
  eta: [Y]
local: [theta1, theta2]

matrix:
  flow.width: [8, 48]
  train.steps: [200, 600, 1800]

compare:
  at:
    - {eta: 0.1, c1: 1, c2: 1}
    - {eta: 1, c1: 1, c2: 1}
  seeds: 3
  nuts: {draws: 4000}
