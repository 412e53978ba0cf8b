"""Multilevel models as their users would write them, each with a claim to audit."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from benchmarks.cases import target_models


class Audited(NamedTuple):
    model: Callable[..., None]
    data: dict[str, Any]
    claim: str


def varying_slopes(group: Any, x: Any, y: Any = None) -> None:
    means = [sample(f"mu_{name}", dist.Normal(0, 5)) for name in "ab"]
    sds = [sample(f"sigma_{name}", dist.HalfNormal(1)) for name in "ab"]
    noise = sample("sigma_y", dist.Exponential(1))
    with plate("groups", int(group.max()) + 1):
        a, b = (
            deterministic(name, mean + sd * sample(f"z_{name}", dist.Normal()))
            for name, mean, sd in zip("ab", means, sds, strict=True)
        )
    sample("y", dist.Normal(a[group] + b[group] * x, noise), obs=y)


def multilevel(seed: int = 0) -> Audited:
    """Non-centred intercepts and slopes, for 919 rows in 85 groups of very unequal sizes."""
    rng = np.random.default_rng(seed)
    group = np.append(np.arange(85), rng.choice(85, 834, p=rng.dirichlet(np.full(85, 0.6))))
    x, (a, b) = rng.binomial(1, 0.17, 919) * 1.0, rng.normal([[1.5], [-0.7]], 0.33, (2, 85))
    data = {"group": group, "x": x, "y": rng.normal(a[group] + b[group] * x, 0.75)}
    return Audited(varying_slopes, data, "sigma_b > 0.1")


def _as_written(name: str, claim: str) -> Audited:
    return Audited(partial(target_models.CASES[name]().model, 1.0), {}, claim)


CASES: dict[str, Callable[[], Audited]] = {
    "multilevel": multilevel,
    "hierarchy": partial(_as_written, "hierarchy", "tau > 0.1"),
    "item_response": partial(_as_written, "item_response", "spread > 0.7"),
    "horseshoe": partial(_as_written, "horseshoe", "slopes[3] > 0"),
}
