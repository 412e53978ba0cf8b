# HPV with both modules trusted: one Bayesian posterior for every Beta prior on the prevalences.
model: hpv
hyperparameters:
  c1: Uniform(0, 15)
  c2: Uniform(0, 15)

select:
  criterion: elbo

compare:
  at:
    - {c1: 1, c2: 1}
    - {c1: 1.71, c2: 15}
    - {c1: 11.82, c2: 15}
