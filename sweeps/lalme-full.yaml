# The whole dialect atlas: choose all five hyperparameters by how well 40 anchors are located.
# The survey is simulated unless you pass data=FOLDER; docs/atlas.md says where to get LALME's.
model: dialect
dialect:
  held_out: [83, 84, 88, 104, 133, 138, 139, 294, 301, 307, 348, 363, 377, 441, 446, 448, 472, 544,
    617, 732, 770, 814, 1125, 1132, 1134, 1142, 1198, 1199, 1204, 1205, 1301, 1302, 1327, 1329,
    1330, 1332, 1339, 1341, 1345, 1348]
hyperparameters:  # wider than the paper's, which lalme-paper has
  eta: Uniform(0, 1)
  sigma_a: LogUniform(1, 15)
  sigma_w: LogUniform(0.2, 8)
  sigma_k: Uniform(0.1, 0.6)
  ell_k: Uniform(0.15, 0.6)
temper:
  eta: [Y_floating]
local: [location]

train:
  steps: 10000
  x64: false

select:
  - {criterion: log_score, site: location}
  - {criterion: pmse, site: location}  # the paper's, which rewards too narrow a posterior

compare:
  methods: [vp]
  seeds: 1
  sites: [mu, zeta, location]
  grid: {eta: [0, 0.1, 0.25, 0.42, 0.7, 1], sigma_a: 3, sigma_w: 1, sigma_k: 0.4, ell_k: 0.3}

sensitivity:
  at: {sigma_a: 3, sigma_w: 1, sigma_k: 0.4, ell_k: 0.3}
  sites: [mu, zeta, location]
