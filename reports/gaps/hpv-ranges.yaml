# How the HPV model's amortisation gap depends on the number and the breadth of its ranges.
model: hpv
hyperparameters:
  eta: Uniform(0, 1)
temper:
  eta: [Y]
local: [theta1, theta2]

train:
  steps: 600

matrix:
  hyperparameters.c1: [1, "Uniform(0.5, 2)", "Uniform(0, 15)"]
  hyperparameters.c2: [1, "Uniform(0.5, 2)", "Uniform(0, 15)"]

compare:
  at:
    - {eta: 0.1, c1: 1, c2: 1}
    - {eta: 1, c1: 1, c2: 1}
  methods: [vp]
  seeds: 3
