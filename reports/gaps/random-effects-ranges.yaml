# How the random effects' amortisation gap depends on the number and the breadth of its ranges.
model: random_effects
hyperparameters:
  g1: 1.5
  g2: 0.5

train:
  steps: 600

matrix:
  hyperparameters.m: [0, "Normal(0, 0.3)", "Normal(0, 3)"]
  hyperparameters.s: ["Gamma(40, 40)", "Gamma(2, 1)"]

compare:
  at: {m: 0, s: 1, g1: 1.5, g2: 0.5}
  methods: [vp]
  seeds: 3
