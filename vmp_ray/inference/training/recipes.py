"""What a fit is asked to do, and what it says of its progress. Importing these needs no JAX."""

from dataclasses import asdict, dataclass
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
        """What keys are made of. Settings that do nothing are left out, so stored keys hold."""
        plain, flow = asdict(self), self.flow
        idle = ["rank"] * (flow.family != "structured")
        idle += ["local", "grid", "splits"] * (flow.local != "grid")
        return plain | {"flow": {k: v for k, v in plain["flow"].items() if k not in idle}}


@dataclass(frozen=True)
class Watch:
    """The marginals to sketch at every report, so that distances can be followed over steps."""

    psi: tuple[tuple[float, ...], ...] = ()
    sites: tuple[str, ...] = ()


@dataclass(frozen=True)
class Report:
    step: int
    status: Literal["running", "finished", "diverged"]
    metrics: dict[str, float]
    sketches: np.ndarray  # (watched psi, scalars, levels)
