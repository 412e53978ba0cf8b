# What narrows the atlas's amortisation gap at eta = 1? The small atlas, with the full one's ranges.
model: dialect
dialect:
  items: [/vpp, /vps13, against/, then/, which/]
  floating: [136, 234, 236, 237, 319, 501, 515, 699, 755, 1002]
  simulated: {anchors: 120, forms: 10}
hyperparameters:
  eta: Uniform(0, 1)
  sigma_a: LogUniform(1, 15)
  sigma_w: LogUniform(0.2, 8)
  sigma_k: Uniform(0.1, 0.6)
  ell_k: Uniform(0.15, 0.6)
temper:
  eta: [Y_floating]
local: [location]

train:
  steps: 2500
  x64: false

matrix:
  train.peak_rate: [0.003, 0.006, 0.012]
  train.batch: [2, 8]

compare:
  at: {eta: 1, sigma_a: 3, sigma_w: 1, sigma_k: 0.4, ell_k: 0.3}
  methods: [vp]
  sites: [mu, zeta, location]
  seeds: 1
