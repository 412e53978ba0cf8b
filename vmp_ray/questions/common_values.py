"""The hyperparameter values at which several runs can be set side by side."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER, Point
from vmp_ray.inference.psi.hyperparameters import is_width

Values = dict[str, float]
_MOST = 12  # that are chosen unasked


class Covered(NamedTuple):
    """One run."""

    problem: Problem
    stored: Sequence[Values]  # at which it has results
    centre: Values

    @property
    def spans(self) -> dict[str, tuple[float, float]]:
        fixed = self.problem.target.model.hyperparameters.fixed
        ranges = {axis.name: (axis.low, axis.high) for axis in self.problem.domain.axes}
        return {name: (value, value) for name, value in fixed.items()} | ranges

    def point(self, values: Mapping[str, float]) -> Point:
        """It ignores any hyperparameter that it lacks."""
        known = {name: value for name, value in values.items() if name in self.spans}
        return tuple(self.problem.psi(known).tolist())


def _shared_spans(runs: Mapping[str, Covered]) -> dict[str, tuple[float, float]]:
    """Of each hyperparameter that has a range in some run. A prior as written has a width of 1."""
    spans = {}
    for name in dict.fromkeys(x for run in runs.values() for x in run.problem.domain.names):
        ends = {label: run.spans[name] for label, run in runs.items() if name in run.spans}
        if is_width(name) or name == LIKELIHOOD_POWER:
            ends = dict.fromkeys(runs, (1.0, 1.0)) | ends
        spans[name] = low, high = max(x for x, _ in ends.values()), min(x for _, x in ends.values())
        if low > high:
            covered = "; ".join(f"{label}, {x:g} to {y:g}" for label, (x, y) in ends.items())
            raise InputError(f"the runs have no value of {name} in common: {covered}")
    return spans


def common_values(runs: Mapping[str, Covered], asked: Sequence[Values] | None) -> list[Values]:
    """Whatever is left out is the first run's centre, or the nearest value that all cover."""
    spans = _shared_spans(runs)
    centres = {name: x for run in reversed([*runs.values()]) for name, x in run.centre.items()}
    centre = {name: min(max(centres[name], low), high) for name, (low, high) in spans.items()}

    def is_covered(values: Values) -> bool:
        return all(low <= values[name] <= high for name, (low, high) in spans.items())

    if asked is None:
        stored = (centre | values for run in runs.values() for values in run.stored)
        found = {tuple(values.values()): values for values in stored if is_covered(values)}
        return list(found.values())[:_MOST] or [centre]
    known = [name for run in runs.values() for name in run.spans]
    for values in asked:
        if unknown := [name for name in values if name not in known]:
            raise InputError(
                f"no run has a hyperparameter '{unknown[0]}'. {suggest(unknown[0], known)}"
            )
        for label, run in runs.items():
            try:
                run.point(centre | values)
            except InputError as error:
                raise InputError(f"{label}: {error}") from None
        if not is_covered(centre | values):
            name = next(x for x in values if x in spans and not is_covered(centre | {x: values[x]}))
            low, high = spans[name]
            raise InputError(f"the runs all cover {name} only from {low:g} to {high:g}")
    return [centre | values for values in asked]
