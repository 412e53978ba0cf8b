# Which hyperparameters predict best? The paper's two targets, by leave-one-out ELPD.
model: hpv
hyperparameters:
  eta: Uniform(0, 1)
  c1: Uniform(0, 15)
  c2: Uniform(0, 15)
temper:
  eta: [Y]
local: [theta1, theta2]

select:
  - {criterion: elpd, site: Z}
  - {criterion: elpd, site: Y}
