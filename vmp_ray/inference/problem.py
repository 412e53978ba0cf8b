"""A validated inference problem: a model's densities and the region of psi to cover."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from vmp_ray.errors import InputError, note, suggest
from vmp_ray.frontends.numpyro.priors import WIDTH_RULE, is_width
from vmp_ray.frontends.numpyro.refusals.priors import Prior, changed_widths
from vmp_ray.frontends.numpyro.refusals.structure import (
    checked_target,
    listed_observations,
    listed_priors,
)
from vmp_ray.inference.draws.scalars import Labels
from vmp_ray.inference.local.by_flow import FlowSites
from vmp_ray.inference.local.by_grid import GridSites
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.model.folds import NO_FOLD, Folds
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER, Domain
from vmp_ray.inference.psi.rho import Hyperparameter, flattened
from vmp_ray.inference.quadrature.grid import Grid
from vmp_ray.inference.quadrature.modes import has_several_modes
from vmp_ray.inference.quadrature.plate import Plate, find_plate
from vmp_ray.inference.settings import FlowSettings

# Rho's quantiles at which local modes are sought: the middle, and near each end.
_PROBED_QUANTILES = (0.5, 0.05, 0.95)


@dataclass(frozen=True)
class Problem:
    target: Target
    domain: Domain
    x64: bool
    labels: Labels = field(default_factory=dict)
    least_elements: int = 2  # of a plate. New data may have a single row.
    doubts: tuple[str, ...] = ()  # about how the model and its data were understood

    def __post_init__(self) -> None:
        with precision(self.x64):
            self.target.outline  # noqa: B018 (traces the model once, in the right precision)

    @cached_property
    def plate(self) -> Plate | None:
        with precision(self.x64):
            psi = np.append(self.domain.median, [NO_FOLD] * bool(self.target.folds))
            return find_plate(self.target, psi, self.least_elements)

    @cached_property
    def has_local_modes(self) -> bool:
        """Whether the local sites lie along a plate, and some element has several modes."""
        psi = self.domain.quantiles(np.full((len(self.domain.axes), 3), _PROBED_QUANTILES).T)
        with precision(self.x64):
            return bool(self.plate and has_several_modes(self.plate, psi))

    def local(self, flow: FlowSettings) -> LocalSites:
        """How a flow whose settings have been chosen treats the local sites."""
        if flow.grid and flow.splits is not None and self.plate:
            return GridSites(self.target, Grid(self.plate, flow.grid, flow.splits))
        return FlowSites(self.target) if self.target.has_two_stages else LocalSites(self.target)

    def holding_out(self, folds: Folds) -> "Problem":
        return replace(self, target=replace(self.target, folds=folds))

    @property
    def _plain_widths(self) -> dict[str, float]:
        """1 for each width that can take it, which leaves its prior as it was written."""
        widths = set(filter(is_width, self.target.prior_names))
        axes = (axis for axis in self.domain.axes if axis.low <= 1 <= axis.high)
        return {axis.name: 1.0 for axis in axes if axis.name in widths}

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return listed_priors(self.target, self.domain.median, x64=self.x64)

    @cached_property
    def prior_factors(self) -> dict[str, tuple[str, ...]]:
        """By latent site. In an audit they are the factors that the likelihood's power skips."""
        target = self.target
        factors = [name for name, site in target.outline.items() if site.is_factor]
        if not factors:
            return {}
        found = listed_observations(target, self.domain.median, x64=self.x64)
        likelihood = target.temper.get(LIKELIHOOD_POWER, found.likelihood)
        priors = [name for name in factors if name not in likelihood]
        return {site: tuple(n for n in priors if site in found.reads[n]) for site in target.latents}

    def note_early_widths(self) -> None:
        """Names the widths that this run's rule gives another meaning than today's would."""
        target = self.target
        names = [name for name in target.prior_names if is_width(name)]
        if target.width_rule == WIDTH_RULE or not names:
            return
        with precision(self.x64):
            changed = changed_widths(target, names, self.domain.median)
        if changed:
            note(
                f"Note: this run keeps an earlier release's meaning of {', '.join(changed)}, which "
                "can move a prior or distort it. For today's meaning, fit it in a new directory."
            )

    def _is_idle_width(self, name: str) -> bool:
        """Audits of earlier releases varied these, so a program may still give them."""
        prior = self.priors.get(name.rpartition(".")[0]) if is_width(name) else None
        return bool(prior and prior.is_width_idle)

    @property
    def middle(self) -> dict[str, float]:
        return self.domain.middle | self._plain_widths

    def psi(
        self, values: Mapping[str, Any], *, extrapolate: bool = False, remedy: str = ""
    ) -> np.ndarray:
        """Check a user's values, and order them as a vector. Fixed ones may be repeated.

        A width is 1 unless it is given, and so is an audit's power of the likelihood.
        """
        fixed, names = self.target.fixed, self.domain.names
        vectors = {name: x for name, x in values.items() if name in self.target.vectors}
        values = {name: x for name, x in values.items() if name not in vectors} | flattened(vectors)
        is_audit = LIKELIHOOD_POWER in names and LIKELIHOOD_POWER in self.target.temper
        values = self._plain_widths | dict.fromkeys([LIKELIHOOD_POWER] * is_audit, 1.0) | values
        for name, value in values.items():
            if name not in names and name not in fixed and not self._is_idle_width(name):
                raise InputError(
                    f"'{name}' is not a hyperparameter. {suggest(name, [*names, *fixed])}"
                )
            number = np.asarray(value).item() if np.ndim(value) == 0 else value
            if not isinstance(number, Real) or not math.isfinite(number):
                raise InputError(f"{name} must be one finite number, not {value!r}")
            if name in fixed and value != fixed[name]:
                raise InputError(
                    f"{name} is fixed at {fixed[name]:g}, so it cannot be {value:g}. To vary it, "
                    "give it a distribution under hyperparameters and fit again"
                )
            if name in self.target.temper and value < 0:
                raise InputError(f"{name} is a learning rate, and cannot be negative")
        axes = {axis.name: axis for axis in self.domain.axes}
        spans = {name: f"{axis.low:g} to {axis.high:g}" for name, axis in axes.items()}
        if missing := [name for name in names if name not in values]:
            raise InputError(f"give a value for {missing[0]}, from {spans[missing[0]]}")
        vector = self.domain.vector(values)
        for name in () if extrapolate else self.domain.outside(vector):
            raise InputError(
                f"{name}={values[name]:g} is outside the trained range, {spans[name]}. "
                f"Widen its range, {axes[name].rho}, and fit again{remedy}"
            )
        return vector


def build_problem(
    model: Callable[..., Any],
    data: Mapping[str, Any],
    hyperparameters: Mapping[str, Hyperparameter],
    temper: Mapping[str, Sequence[str]],
    local: Sequence[str],
    constants: Mapping[str, Any] | None = None,
    *,
    x64: bool,
    width_rule: int = WIDTH_RULE,
) -> Problem:
    target = Target.of(model, data, hyperparameters, temper, local, constants)
    target = replace(target, width_rule=width_rule)
    return Problem(*checked_target(target, hyperparameters, x64=x64), x64)
