"""Five of posteriordb's linear regressions, on which NUTS is at its quickest.

`width` widens their priors. Where a published prior is flat, these have a very wide one.
"""

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import sample


def _regression(columns: list[Array], y: Array, slopes: float, noise: float) -> None:
    design = np.column_stack(columns)
    beta = sample("beta", dist.Normal(0, slopes).expand([design.shape[1]]))
    sample("y", dist.Normal(design @ beta, sample("sigma", dist.HalfCauchy(noise))), obs=y)


def autoregression(y: Array, K: int, width: float) -> None:
    lags = [y[K - lag : -lag] for lag in range(1, K + 1)]
    _regression([np.ones(len(y) - K), *lags], y[K:], 10 * width, 2.5)


def earnings(earn: Array, height: Array, width: float) -> None:
    _regression([np.ones(len(earn)), height], earn, 1e6 * width, 1e5)


def mesquite(
    weight: Array,
    diam1: Array,
    diam2: Array,
    canopy_height: Array,
    total_height: Array,
    density: Array,
    group: Array,
    width: float,
) -> None:
    columns = [np.ones(len(weight)), diam1, diam2, canopy_height, total_height, density, group]
    _regression(columns, weight, 1e4 * width, 1e4)


def party(
    partyid7: Array,
    real_ideo: Array,
    race_adj: Array,
    age_discrete: Array,
    educ1: Array,
    gender: Array,
    income: Array,
    width: float,
) -> None:
    ages = [age_discrete == band for band in (2, 3, 4)]
    columns = [np.ones(len(income)), real_ideo, race_adj, *ages, educ1, gender, income]
    _regression(columns, partyid7, 100 * width, 100)


def correlated(y: Array, X: Array, width: float) -> None:
    _regression([X], y, 10 * width, 10)


MODELS = {
    "arK-arK": autoregression,
    "earnings-earn_height": earnings,
    "mesquite-mesquite": mesquite,
    "nes2000-nes": party,
    "sblrc-blr": correlated,
}
