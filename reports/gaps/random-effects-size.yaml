# How the random effects' amortisation gap depends on the flow and on the steps of training.
model: random_effects
hyperparameters:
  m: Normal(0, 3)
  s: Gamma(2, 1)
  g1: Gamma(0.5, 0.5)
  g2: Gamma(0.5, 0.5)

matrix:
  flow.conditioner: [joint, additive]
  flow.width: [8, 48]
  train.steps: [200, 600, 1800]

compare:
  at: {m: 0, s: 1, g1: 1.5, g2: 0.5}
  methods: [vp]
  seeds: 3
