"""Predictions and pointwise densities at posterior draws, for the fitted rows or for new ones."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.binding.new_rows import NewRows
from vmp_ray.errors import InputError, collected_doubts, doubt, note
from vmp_ray.frontends.numpyro.calling import function_failure
from vmp_ray.frontends.numpyro.censoring import Censoring, censored_sites
from vmp_ray.frontends.numpyro.data_columns import columns_of
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.joint import CONDITIONABLE, marginal
from vmp_ray.frontends.numpyro.refusals.indexing import check_indices, one_based_hint
from vmp_ray.frontends.numpyro.replay import Replay, counted, densities, observed, unwrapped
from vmp_ray.frontends.numpyro.simulation import (
    Shape,
    Simulator,
    depends_jointly,
    drawn_shape,
    failure_text,
    law_of,
)
from vmp_ray.frontends.numpyro.sites import pointwise_log_density
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import precision, quick_jit
from vmp_ray.inference.problem import Problem
from vmp_ray.questions.predictions.odd_cells import blamed, mended, naming_odd_cells, odd_cells
from vmp_ray.store.export import Exported

_SAME = 1e-5  # two compilations of one model agree to this
_ENOUGH = 256  # draws, to see what a mask would hide
_CERTAIN = 1e-12  # a probability this near 1 has been clipped, or comes from an infinity
CHANGES_THE_FIT = (
    "adding these rows changes what the model says of the fitted ones, so the fit does "
    "not apply to them. The model may centre, scale or sort a column, or make its own "
    "codes. Do that in the table, or with constants under arguments, and fit again"
)


class _Prediction(NamedTuple):
    values: Any
    is_undefined: Any  # not finite, or a count from a parameter that is not
    is_certain: Any  # a discrete value that has no alternative


@dataclass(frozen=True)
class Predictor:
    problem: Problem
    psi: np.ndarray
    rows: NewRows | None = None

    @classmethod
    def of(cls, problem: Problem, psi: np.ndarray, rows: NewRows | None) -> "Predictor":
        """New rows are refused if the model could not predict them rightly."""
        if rows is None:
            return cls(problem, psi)
        quietly = warnings.catch_warnings(action="ignore")
        with precision(problem.x64), quietly, collected_doubts() as doubts:
            rows = naming_odd_cells(rows, partial(_checked, problem, psi))
        for text in doubts:
            doubt(text)
        return cls(problem, psi, rows)

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.problem.target, self.rows.joined().arguments() if self.rows else None)

    @cached_property
    def _fitted_shapes(self) -> dict[str, Shape]:
        with precision(self.problem.x64):
            return _drawn_shapes(Replay(self.problem.target), self.psi)

    @property
    def size(self) -> int:
        """The number of values that are predicted at each draw."""
        with precision(self.problem.x64), np.errstate(all="ignore"):
            whole = sum(map(math.prod, _drawn_shapes(self.replay, self.psi).values()))
        return whole - (sum(map(math.prod, self._fitted_shapes.values())) if self.rows else 0)

    def predictions(self, draws: Draws, seed: int) -> Draws:
        found, failures = self._simulated(draws, seed)
        if not found:
            raise InputError(
                "there is nothing to predict: "
                + (
                    "; ".join(map(self._failure, failures.items()))
                    or "no observed site has these rows and a distribution that can be drawn "
                    "from. A factor has none"
                )
            )
        if self.rows:
            self._check_infinite_cells(self.rows, found, draws, seed)
        self._explain(found, failures, draws)
        target = self.problem.target
        return {target.shown_name(n): found[n].values for n in target.outline if n in found}

    def exported(self, draws: Draws, seed: int) -> Exported:
        latents = self.replay.latents

        def read(sites: dict[str, Site], key: Any) -> Any:
            masks = {name: jnp.asarray(counted(sites[name])) for name in sites.keys() - latents}
            return densities(sites, key), masks

        def data(draw: Draws) -> Any:
            sites = observed(self.replay.sites(draw, self.psi, jax.random.key(0)))
            return {name: site["value"] for name, site in sites.items()}

        with precision(self.problem.x64):
            logs, masks = self.replay.map(read, draws, self.psi, seed)
            seen = jax.device_get(quick_jit(data)({name: draws[name][0] for name in latents}))
        predicted, failures = self._simulated(draws, seed)
        censored = self._explain(predicted, failures, draws)
        groups = {
            "posterior": draws,
            "posterior_predictive": {name: found.values for name, found in predicted.items()},
            "log_likelihood": {name: x for name, x in logs.items() if name not in latents},
            "log_prior": {name: logs[name] for name in latents},
            "observed_data": seen,
        }
        kept = {name: mask.any(axis=0) for name, mask in masks.items()}
        return Exported(groups, kept, {name: how.terms for name, how in censored.items()})

    def _simulated(self, draws: Draws, seed: int) -> tuple[dict[str, _Prediction], dict[str, str]]:
        """With the reason for each site that could not be."""
        simulator = Simulator(self._fitted_shapes)

        def read(sites: dict[str, Site], key: Any) -> dict[str, _Prediction]:
            found = {n: _assessed(sites[n], x) for n, x in simulator(sites, key).items()}
            return _new_parts(found, simulator.fitted) if self.rows else found

        try:
            with precision(self.problem.x64), np.errstate(all="ignore"):
                return self.replay.map(read, draws, self.psi, seed), simulator.failures
        except InputError:
            raise
        except Exception as error:  # as of a callback, which no trace foresees
            return {}, dict.fromkeys(simulator.fitted, failure_text(error))

    def _failure(self, failure: tuple[str, str]) -> str:
        name, reason = failure
        return f"site '{self.problem.target.shown_name(name)}' has no predictions, since {reason}"

    def _check_infinite_cells(
        self, rows: NewRows, found: Mapping[str, _Prediction], draws: Draws, seed: int
    ) -> None:
        """An infinite limit, say, may do no harm."""
        if not (cells := [odd for odd in odd_cells(rows) if odd.is_infinite]):
            return

        def count(other: NewRows, flag: str) -> int:
            predicted = (
                found if other is rows else replace(self, rows=other)._simulated(draws, seed)[0]
            )
            return sum(getattr(site, flag).any(axis=0).sum() for site in predicted.values())

        def spoiling(flag: str) -> str | None:
            if not count(rows, flag):
                return None
            least = count(mended(rows, cells), flag)
            if least >= count(rows, flag):
                return None
            guilty = blamed(rows, lambda other: count(other, flag) <= least)
            return (guilty or cells[0]).text(rows)

        if cell := spoiling("is_undefined"):
            raise InputError(
                f"{cell}, which makes predictions infinite or undefined. Correct it, or remove "
                "the row"
            )
        if cell := spoiling("is_certain"):
            doubt(f"{cell}, which makes an outcome certain. Correct it, unless you mean that")

    def _explain(
        self, found: Mapping[str, _Prediction], failures: Mapping[str, str], draws: Draws
    ) -> dict[str, Censoring]:
        """Tells the user of all that the predictions are not."""
        target, few = self.problem.target, {name: x[:_ENOUGH] for name, x in draws.items()}
        for failure in failures.items():
            note(f"Note: {self._failure(failure)}.")

        def for_fitted_rows() -> Draws:
            fitted = replace(self, rows=None)._simulated(few, 0)[0] if self.rows else found
            return {name: prediction.values for name, prediction in fitted.items()}

        with precision(self.problem.x64):
            censored = censored_sites(target, self.psi, draws, for_fitted_rows)
            unconditioned = [] if self.rows else _joint_over_rows(self.replay, self.psi)
        for name, prediction in found.items():
            shown = target.shown_name(name)
            if prediction.is_undefined.any():
                doubt(_undefined(shown, prediction.is_undefined, "new row" if self.rows else "row"))
            if name in censored:
                doubt(
                    f"the predictions of '{shown}' have no censoring or truncation, though "
                    f"{censored[name].reason}. Apply that step to them before you compare them "
                    "with data"
                )
            if name in unconditioned:
                doubt(
                    f"site '{shown}' is one distribution over all the rows, so each prediction "
                    "is a fresh data set that need not pass near the fitted outcomes. To "
                    "condition on those, give predict the rows as new data"
                )
        return censored


def _undefined(name: str, is_undefined: np.ndarray, unit: str) -> str:
    places = np.argwhere(is_undefined.any(axis=0))
    where = f", first in {unit} {places[0, 0] + 1}" if places.size else ""
    return (
        f"{is_undefined.sum():,} of the {is_undefined.size:,} predicted values of '{name}' are "
        f"infinite or undefined{where}. The model may overflow there, or take the log or the root "
        "of a value that does not allow it"
    )


def _log_density(site: Site, drawn: Any) -> Any:
    """Of each point, repeated for each of its values."""
    law = law_of(site)
    logs = law.log_prob(drawn)
    return jnp.broadcast_to(jnp.reshape(logs, jnp.shape(logs) + (1,) * law.event_dim), drawn.shape)


def _assessed(site: Site, drawn: Any) -> _Prediction:
    """Whole numbers cannot be NaN, so their samplers give an arbitrary one in its place."""
    if jnp.issubdtype(drawn.dtype, jnp.floating):
        return _Prediction(drawn, ~jnp.isfinite(drawn), jnp.zeros(drawn.shape, bool))
    logs = _log_density(site, drawn)
    is_clipped = drawn.dtype != bool and drawn == jnp.iinfo(drawn.dtype).max
    return _Prediction(drawn, ~jnp.isfinite(logs) | is_clipped, logs > -_CERTAIN)


def _new_parts(found: Mapping[str, Any], fitted: Mapping[str, Shape]) -> dict[str, Any]:
    """Of the sites that have grown, each of which has some arrays of its shape."""

    def part(old: Shape, values: Any) -> Any:
        sizes = zip(values.shape, old, strict=True)
        return values[tuple(slice(before if now > before else 0, None) for now, before in sizes)]

    grown = {name: x for name, x in found.items() if x[0].shape != fitted[name]}
    return {name: jax.tree.map(partial(part, fitted[name]), x) for name, x in grown.items()}


def _outlined(replay: Replay, psi: np.ndarray, read: Any) -> dict[str, Any]:
    """What can be read from each observed site with no values."""
    found = {}

    def run() -> None:
        sites = replay.sites(_arbitrary_draw(replay.fitted, psi), psi, jax.random.key(0))
        found.update({name: read(site) for name, site in observed(sites).items()})

    jax.eval_shape(run)
    return found


def _drawn_shapes(replay: Replay, psi: np.ndarray) -> dict[str, Shape]:
    return _outlined(replay, psi, drawn_shape)


def _joint_over_rows(replay: Replay, psi: np.ndarray) -> list[str]:
    """The sites like a Gaussian process, whose draws forget where the fitted outcomes lay."""
    lengths = {len(column) for column in columns_of(replay.fitted.data).values()}

    def is_joint(site: Site) -> bool:
        shape = drawn_shape(site)
        is_one_draw = lengths.isdisjoint(shape[:-1])
        return isinstance(law_of(site), CONDITIONABLE) and shape[-1] in lengths and is_one_draw

    return [name for name, found in _outlined(replay, psi, is_joint).items() if found]


def _arbitrary_draw(target: Target, psi: np.ndarray, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    point = [*(rng.normal(0, 0.5, layout.size) for layout in (target.shared, target.local)), psi]
    return target.constrain(*map(jnp.asarray, point))


def _checked(problem: Problem, psi: np.ndarray, rows: NewRows) -> NewRows:
    try:
        if not _Trial(problem.target, psi, rows).grows():
            rows = replace(rows, counts_grow=True)
        _Trial(problem.target, psi, rows).check()
    except InputError:
        raise
    except Exception as error:
        failure = function_failure("the model", problem.target.model, error)
        hint = one_based_hint(replace(problem.target, data=rows.joined().arguments()), error)
        raise InputError(f"with the new rows after the fitted ones, {failure}{hint}") from None
    return rows


@dataclass(frozen=True)
class _Trial:
    """Runs the model at one arbitrary draw."""

    target: Target
    psi: np.ndarray
    rows: NewRows

    @cached_property
    def _data(self) -> dict[str, Any]:
        return self.rows.joined().arguments()

    @cached_property
    def _draw(self) -> Any:
        return quick_jit(partial(_arbitrary_draw, self.target, self.psi))()

    @cached_property
    def _fitted_shapes(self) -> dict[str, Shape]:
        return _drawn_shapes(Replay(self.target), self.psi)

    def _sites(self, data: Mapping[str, Any] | None, draw: Any, seed: int = 0) -> dict[str, Site]:
        return Replay(self.target, data).sites(draw, self.psi, jax.random.key(seed))

    def _prediction(self, target: Target, draw: Any) -> Any:
        """With its density, which shows a change that a discrete value could hide."""
        sites = self._sites(target.data, draw)
        drawn = Simulator(self._fitted_shapes)(sites, jax.random.key(1))
        found = {name: (x, _log_density(sites[name], x)) for name, x in drawn.items()}
        return _new_parts(found, self._fitted_shapes)

    def grows(self) -> bool:
        """Whether the model takes the new rows, and some observed site gets longer."""
        try:
            return _drawn_shapes(Replay(self.target, self._data), self.psi) != self._fitted_shapes
        except InputError:  # a latent has grown, but cannot
            return True
        except Exception:
            return False

    def check(self) -> None:
        def predicted(varied: Collection[str]) -> Any:
            probing = replace(self.target, data=self.rows.probing.joined(varied).arguments())
            return quick_jit(partial(self._prediction, probing))(self._draw)

        joined = replace(self.target, data=self._data)
        check_indices(
            joined, partial(self._prediction, joined), self._draw, fitted=self.target.data
        )
        if (unknown := self.rows.unknown) and differ(low := predicted(()), predicted(unknown)):
            guilty = (why for name, why in unknown.items() if differ(low, predicted([name])))
            raise InputError(next(guilty, next(iter(unknown.values()))))
        self._check_fitted_rows()
        self._check_factors()

    @cached_property
    def _grown_latents(self) -> list[str]:
        def values(draw: Any) -> Any:
            return {name: site["value"] for name, site in self._sites(self._data, draw).items()}

        shapes, outline = jax.eval_shape(values, self._draw), self.target.outline
        return [n for n in Replay(self.target).latents if shapes[n].shape != outline[n].shape]

    def _check_fitted_rows(self) -> None:
        """They, and their own latent values, must have the densities that they had in the fit."""
        outline, joint = self.target.outline, {}

        def run(data: Mapping[str, Any] | None, draw: Any) -> Any:
            sites, found = self._sites(data, draw), {}
            for name in (*observed(sites), *self._grown_latents):
                law, value = unwrapped(sites[name]["fn"]), sites[name]["value"]
                if law.event_dim and value.shape[-1] != (count := outline[name].shape[-1]):
                    joint[name] = law
                    law, value = marginal(law, count), value[..., :count]
                logs = law.log_prob(value)
                logs = jnp.reshape(logs, jnp.shape(logs) + (1,) * law.event_dim)
                found[name] = jnp.where(counted(sites[name]), logs, 0.0), value
            return found

        before, after = (quick_jit(partial(run, data))(self._draw) for data in (None, self._data))
        for name, old in before.items():
            logs, value = (
                np.asarray(x)[tuple(map(slice, y.shape))]
                for x, y in zip(after[name], old, strict=True)
            )
            if name in joint and differ(old[1], value):
                raise InputError(depends_jointly(name, joint[name]))
            if differ(old[0], logs):
                raise InputError(CHANGES_THE_FIT)

    def _check_factors(self) -> None:
        """New latent values come from their own statement, which knows nothing of a factor."""
        factors = [name for name, site in self.target.outline.items() if site.is_factor]
        for latent in self._grown_latents if factors else ():
            terms = quick_jit(partial(self._factors_at_corners, factors, latent))(self._draw)
            for name, (usual, other_new, other_old, both) in terms.items():
                if differ(usual + both, other_new + other_old):
                    raise InputError(
                        f"the new rows add values to the latent site '{latent}', which the factor "
                        f"'{name}' ties to the fitted ones, so they cannot be drawn from its "
                        "prior one by one. Fit the model again with those rows, and their "
                        "outcome masked"
                    )
                if differ(usual, other_new):
                    doubt(
                        f"the new rows' values of '{latent}' are drawn from its own distribution, "
                        f"without the factor '{name}', which reads them. If that factor is a part "
                        "of their prior, fit again with those rows, and their outcome masked"
                    )

    def _factors_at_corners(self, factors: list[str], latent: str, draw: Any) -> Any:
        """At two choices of the latent's fitted values, each with two of its new ones."""
        sites = self._sites(self._data, draw)
        whole = {name: sites[name]["value"] for name in Replay(self.target).latents}
        other = self._sites(self._data, _arbitrary_draw(self.target, self.psi, 1), 1)
        fitted = tuple(map(slice, self.target.outline[latent].shape))
        choices = whole[latent], other[latent]["value"]
        corners = [
            self._sites(self._data, whole | {latent: jnp.asarray(new).at[fitted].set(old[fitted])})
            for old in choices
            for new in choices
        ]
        return {name: [pointwise_log_density(at[name]) for at in corners] for name in factors}


def differ(one: Any, other: Any) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return not all(a.shape == b.shape and np.allclose(a, b, _SAME, _SAME, True) for a, b in pairs)
