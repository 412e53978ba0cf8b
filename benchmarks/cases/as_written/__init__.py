"""Models and tables as people write them, each fitted from a CSV and a short sweep."""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import yaml

import vmp_ray
from benchmarks.cases.as_written import models
from benchmarks.cases.as_written.cases import CASES, Case
from vmp_ray.api.fit import Fit
from vmp_ray.api.planning import read_plan


def written(name: str, folder: Path) -> tuple[Case, Path]:
    """Saves the case's table and its sweep."""
    case = CASES[name](np.random.default_rng(0))
    case.table.to_csv(folder / f"{name}.csv", index=False)
    files = {"model": f"{models.__file__}:{case.model or name}", "data": f"{name}.csv"}
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(files | case.sweep, sort_keys=False))
    return case, folder / f"{name}.yaml"


def fitted(sweep: Path, *overrides: str) -> vmp_ray.MetaPosterior:
    """The VMP that `vmp-ray run` would train, without Ray."""
    inputs, plan = read_plan(sweep, overrides)
    return vmp_ray.MetaPosterior(Fit.trained(plan, inputs.data))


def by_hand(name: str, case: Case) -> Callable[[dict[str, Any]], None]:
    """The model for plain NumPyro, as a function of the hyperparameters that have a range."""

    def model(psi: dict[str, Any]) -> None:
        values = {k: jnp.asarray(x) if k in case.indexed else x for k, x in case.by_hand.items()}
        for key, given in case.sweep["hyperparameters"].items():
            if isinstance(given, list):
                values[key] = jnp.array([psi.get(f"{key}[{n}]", x) for n, x in enumerate(given)])
            else:
                values[key] = psi[key]
        operator.attrgetter(case.model or name)(models)(**values)

    return model
