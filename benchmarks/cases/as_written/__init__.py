"""Models and tables as people write them, each with a CSV and a short sweep."""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import yaml

from benchmarks.cases.as_written import models
from benchmarks.cases.as_written.cases import CASES, Case


def written(name: str, folder: Path) -> tuple[Case, Path]:
    """Saves the case's table and its sweep."""
    case = CASES[name](np.random.default_rng(0))
    case.table.to_csv(folder / f"{name}.csv", index=False)
    files = {"model": f"{models.__file__}:{case.model or name}", "data": f"{name}.csv"}
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(files | case.sweep, sort_keys=False))
    return case, folder / f"{name}.yaml"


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
