"""Predictions and pointwise densities at posterior draws, for the fitted rows or for new ones."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.config.new_rows import NewRows
from vmp_ray.errors import InputError, note
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.calling import function_failure
from vmp_ray.inference.model.replay import Replay, densities, observed, predictions, unwrapped
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.refusals.indexing import check_indices

_SAME = 1e-5  # two compilations of one model agree to this
CHANGES_THE_FIT = (
    "adding these rows changes what the model says of the fitted ones, so the fit does "
    "not apply to them. The model may centre, scale or sort a column, or make its own "
    "codes. Do that in the table, or with constants under arguments, and fit again"
)


@dataclass(frozen=True)
class Predictor:
    problem: Problem
    psi: np.ndarray
    replay: Replay

    @classmethod
    def of(cls, problem: Problem, psi: np.ndarray, rows: NewRows | None) -> "Predictor":
        """New rows are refused if the model could not predict them rightly."""
        if rows is None:
            return cls(problem, psi, Replay(problem.target))
        with precision(problem.x64), warnings.catch_warnings(action="ignore"):
            try:
                if not _Trial(problem, psi, rows).grows():
                    rows = replace(rows, counts_grow=True)
                _Trial(problem, psi, rows).check()
            except InputError:
                raise
            except Exception as error:
                failure = function_failure("the model", problem.target.model, error)
                raise InputError(f"with the new rows after the fitted ones, {failure}") from None
        return cls(problem, psi, Replay(problem.target, rows.joined().arguments()))

    def predictions(self, draws: Draws, seed: int) -> Draws:
        outline = self.problem.target.outline

        def wanted(*arguments: Any) -> dict[str, Any]:
            found = predictions(*arguments)
            if self.replay.data is None:
                return found
            grown = {name: x for name, x in found.items() if x.shape != outline[name].shape}
            return {name: _new_part(x, outline[name].shape) for name, x in grown.items()}

        with precision(self.problem.x64):
            found = self.replay.map(wanted, draws, self.psi, seed)
        if not found:
            raise InputError(
                "there is nothing to predict: no observed site has these rows and a distribution "
                "that can be drawn from. A factor has none"
            )
        return self._shown(found)

    def groups(self, draws: Draws, seed: int) -> dict[str, Draws]:
        """ArviZ's, by the sites' own names."""

        def read(*arguments: Any) -> Any:
            return predictions(*arguments), densities(*arguments)

        def data(draw: Draws) -> Any:
            sites = observed(self.replay.sites(draw, self.psi, jax.random.key(0)))
            return {name: site["value"] for name, site in sites.items()}

        with precision(self.problem.x64):
            predicted, logs = self.replay.map(read, draws, self.psi, seed)
            seen = jax.device_get(quick_jit(data)({n: draws[n][0] for n in self.replay.latents}))
        for name in seen.keys() - predicted.keys():
            note(f"Note: site '{name}' has no predictions, since its class has no sample method.")
        return {
            "posterior": draws,
            "posterior_predictive": predicted,
            "log_likelihood": {n: x for n, x in logs.items() if n not in self.replay.latents},
            "log_prior": {name: logs[name] for name in self.replay.latents},
            "observed_data": seen,
        }

    def _shown(self, found: Draws) -> Draws:
        target = self.problem.target
        return {target.shown_name(name): found[name] for name in target.outline if name in found}


def _new_part(values: Any, fitted: tuple[int, ...]) -> Any:
    sizes = zip(values.shape, fitted, strict=True)
    return values[tuple(slice(old if new > old else 0, None) for new, old in sizes)]


class _Trial:
    """Runs the model at one arbitrary draw."""

    def __init__(self, problem: Problem, psi: np.ndarray, rows: NewRows) -> None:
        self._target, self._psi, self._rows = problem.target, psi, rows
        layouts, rng = (self._target.shared, self._target.local), np.random.default_rng(0)
        point: list[Any] = [*(rng.normal(0, 0.5, own.size) for own in layouts), psi]
        self._constrained = lambda: self._target.constrain(*map(jnp.asarray, point))

    @cached_property
    def _draw(self) -> Any:
        return quick_jit(self._constrained)()

    def _sites(self, data: Mapping[str, Any] | None, draw: Any) -> dict[str, Any]:
        return Replay(self._target, data).sites(draw, self._psi, jax.random.key(0))

    def _fitted_densities(self, data: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        def run(draw: Any) -> Any:
            return densities(observed(self._sites(data, draw)), jax.random.key(0))

        found, outline = quick_jit(run)(self._draw), self._target.outline
        return {
            n: np.asarray(x)[tuple(map(slice, outline[n].inner_shape))] for n, x in found.items()
        }

    def _prediction(self, data: Mapping[str, Any], draw: Any) -> Any:
        """With its density, which shows a change that a discrete value could hide."""
        sites = self._sites(data, draw)
        drawn = predictions(sites, jax.random.key(1))
        return drawn, {name: unwrapped(sites[name]["fn"]).log_prob(x) for name, x in drawn.items()}

    def grows(self) -> bool:
        """Whether the model takes the new rows, and some observed site gets longer."""
        outline, data = self._target.outline, self._rows.joined().arguments()
        try:
            drawn, _ = jax.eval_shape(lambda: self._prediction(data, self._constrained()))
        except Exception:
            return False
        return any(own.shape != outline[name].shape for name, own in drawn.items())

    def check(self) -> None:
        data = self._rows.joined().arguments()
        check_indices(replace(self._target, data=data), partial(self._prediction, data), self._draw)

        def predicted(varied: Collection[str]) -> Any:
            probing = self._rows.probing.joined(varied).arguments()
            return quick_jit(partial(self._prediction, probing))(self._draw)

        if (unknown := self._rows.unknown) and differ(low := predicted(()), predicted(unknown)):
            guilty = (why for name, why in unknown.items() if differ(low, predicted([name])))
            raise InputError(next(guilty, next(iter(unknown.values()))))
        if differ(self._fitted_densities(None), self._fitted_densities(data)):
            raise InputError(CHANGES_THE_FIT)


def differ(one: Any, other: Any) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return not all(a.shape == b.shape and np.allclose(a, b, _SAME, _SAME, True) for a, b in pairs)
