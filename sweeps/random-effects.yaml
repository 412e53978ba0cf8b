# The paper's synthetic example: choose the priors of a random-effects model by the ELBO.
# The data are simulated unless you pass data=FILE: a column for each group, or the
# columns group and value.
model: random_effects
hyperparameters:
  m: Normal(0, 3)
  s: Gamma(2, 1)
  g1: Gamma(0.5, 0.5)
  g2: Gamma(0.5, 0.5)

select:
  criterion: elbo
  refine: true

compare:
  at:
    - {m: 0, s: 1, g1: 1.5, g2: 0.5}   # what the paper simulates from
