"""What a fit is asked to do, and what it says of its progress. Importing these needs no JAX."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.settings import FlowSettings, TrainSettings


@dataclass(frozen=True)
class Recipe:
    """All that determines a fit of a given problem."""

    flow: FlowSettings
    train: TrainSettings
    seed: int
    at: tuple[float, ...] | None = None  # a VP's psi
    parent: str | None = None  # the key of the fit whose weights it starts from
    folds: Folds | None = None
    box: tuple[tuple[float, ...], tuple[float, ...]] | None = None  # a narrower rho: low and high

    @property
    def identity(self) -> dict[str, Any]:
        """What keys are made of."""
        return asdict(self) | {"flow": self.flow.identity}


@dataclass(frozen=True)
class TrackedMarginals:
    """The marginals to sketch at every report, so that distances can be followed over steps."""

    psi: tuple[tuple[float, ...], ...] = ()
    sites: tuple[str, ...] = ()


@dataclass(frozen=True)
class TrainingReport:
    step: int
    status: Literal["running", "finished", "diverged"]
    objective: float  # on the validation values, and lower is better
    curves: dict[str, float]  # the other numbers that are logged and plotted, by name
    sketches: np.ndarray  # (tracked psi, scalars, levels)

    @property
    def metrics(self) -> dict[str, float]:
        return {"objective": self.objective, **self.curves}

    def adding(self, curves: dict[str, float]) -> "TrainingReport":
        return replace(self, curves=self.curves | curves)
