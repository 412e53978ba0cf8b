# HPV prevalence and cervical cancer in 13 populations: the amortisation-gap study.
# Counts: Maucort-Boulch, Franceschi and Plummer (2008), as used by Plummer (2015).
model: hpv
hyperparameters:
  eta: Uniform(0, 1)
  c1: Uniform(0, 15)
  c2: Uniform(0, 15)
temper:
  eta: [Y]
local: [theta1, theta2]

train:
  steps: 6000

search:
  trials: 8
  steps: 3000

compare:
  at:
    - {eta: 0, c1: 1, c2: 1}           # the cut
    - {eta: 0.02, c1: 0.97, c2: 14}    # the paper's choice for predicting Z
    - {eta: 0.3, c1: 1, c2: 1}
    - {eta: 0.87, c1: 13.04, c2: 15}   # the paper's choice for predicting Y
    - {eta: 1, c1: 1, c2: 1}           # Bayes
