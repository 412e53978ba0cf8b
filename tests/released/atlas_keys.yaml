# Every key of the built-in dialect model.
model: dialect
dialect:
  items: [such, which]
  floating: [1, 2, 3]
  held_out: [4, 5]
  region: [0, 0, 100, 80]
  attested_only: true
  simulated: {anchors: 8, floating: 3, items: 2, forms: 3}
hyperparameters: {eta: "Uniform(0, 1)", sigma_a: 1, sigma_w: 1, sigma_k: 0.4, ell_k: 0.3}
temper: {eta: [Y_floating]}
local: [location]
flow: {family: structured, local: grid, grid: 8, splits: 0}
select: {criterion: pmse}
