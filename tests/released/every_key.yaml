# Every general key of a sweep. Keys are added here as they are released, and never removed.
model: survey.py:model
data: [survey.json]
hyperparameters:
  eta: Uniform(0, 1)
  bias_scale: 0.5
temper: {eta: [Y]}
local: [bias]
train: {steps: 300, batch: 32, optimizer: adam, schedule: exponential, peak_rate: 0.004,
  warmup: 0.1, decay: 0.01, clip: 5, x64: true, seed: 1}
flow: {family: mean_field, conditioner: additive, layers: 1, width: 8, depth: 1, knots: 4, rank: 2,
  local: flow, grid: 16, splits: 0}
search:
  trials: 2
  methods: [vmp]
  objective: wasserstein
  space: {train.peak_rate: "LogUniform(0.002, 0.006)", train.decay: [0.01, 0.1]}
  steps: 100
  reference_draws: 1000
  grace: 0.5
  reduction: 3
compare:
  at: [{eta: 0}]
  grid: {eta: [0.5]}
  methods: [vp, nuts]
  seeds: 1
  bare: false
  sites: [phi, bias]
  nuts: {chains: 2, draws: 1000, warmup: 200, thin: 1, target_accept: 0.85, inner_steps: 24,
    max_depth: 6}
  variants: {brief: {train.steps: 50}}
select:
  - {criterion: pmse, site: phi, truth: 0.9, hold: {}, folds: null, refine: false}
  - {criterion: function, function: "extra.py:miss", minimize: true}
sensitivity:
  at: {eta: 0.5}
  sites: [phi]
  functions: ["extra.py:total"]
resources:
  workers: 1
  trainers: {cpus: 1, gpus: 0, tpus: 0}
  chains: {cpus: 1, gpus: 0, tpus: 0}
  autoscale: false
  wait_seconds: 600
  stall_seconds: 900
  retries: 1
  checkpoint_seconds: 5
wandb: {mode: disabled, project: released, entity: team, tags: [released]}
