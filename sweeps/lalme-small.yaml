# The dialect atlas, cut down until NUTS can check it: the paper's table of distances.
# The survey is simulated unless you pass data=FOLDER; docs/atlas.md says where to get LALME's.
model: dialect
dialect:
  items: [/vpp, /vps13, against/, then/, which/]
  floating: [136, 234, 236, 237, 319, 501, 515, 699, 755, 1002]
  simulated: {anchors: 120, forms: 10}
hyperparameters:
  eta: Uniform(0, 1)
  sigma_a: 10
  sigma_w: 5
  sigma_k: 0.2
  ell_k: 0.3
temper:
  eta: [Y_floating]
local: [location]

train:
  steps: 4000
  x64: false

search:
  methods: [vmp, vp]
  objective: wasserstein
  trials: 6
  steps: 2000
  reference_draws: 2000

compare:
  at: {eta: 1}
  sites: [mu, zeta, location]
  nuts: {draws: 16000, warmup: 250, thin: 1, max_depth: 7, target_accept: 0.8}
  variants:
    additive: {flow.conditioner: additive}
    mean field: {flow.family: mean_field}

sensitivity:
  sites: [mu, zeta, location]
