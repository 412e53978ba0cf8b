# The study of lalme-full, with the paper's own ranges and its chosen priors.
# The survey is simulated unless you pass data=FOLDER; docs/atlas.md says where to get LALME's.
model: dialect
dialect:
  held_out: [83, 84, 88, 104, 133, 138, 139, 294, 301, 307, 348, 363, 377, 441, 446, 448, 472, 544,
    617, 732, 770, 814, 1125, 1132, 1134, 1142, 1198, 1199, 1204, 1205, 1301, 1302, 1327, 1329,
    1330, 1332, 1339, 1341, 1345, 1348]
hyperparameters:
  eta: Beta(0.5, 0.5)
  sigma_a: Gamma(10, 1)
  sigma_w: Gamma(5, 1)
  sigma_k: Uniform(0.1, 0.4)
  ell_k: Uniform(0.2, 0.5)
temper:
  eta: [Y_floating]
local: [location]

train:
  steps: 2500
  x64: false

select:
  criterion: pmse
  site: location

compare:
  methods: [vp]
  seeds: 1
  sites: [mu, zeta, location]
  grid: {eta: [0, 0.1, 0.25, 0.42, 0.7, 1], sigma_a: 10, sigma_w: 5, sigma_k: 0.4, ell_k: 0.2}

sensitivity:
  at: {sigma_a: 10, sigma_w: 5, sigma_k: 0.4, ell_k: 0.2}
  sites: [mu, zeta, location]
