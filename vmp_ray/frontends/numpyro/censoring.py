"""Finds the observed sites whose simulations lack a step that made the data, such as censoring.

A site's own distribution is all that can be simulated. That is not the whole of its likelihood if
a factor completes it, or if its values decide which of them a mask hides. A mask of missing values
and a factor that is a prior do no such harm.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.interpreters.partial_eval import dce_jaxpr

from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.replay import Replay, counted, observed, unwrapped
from vmp_ray.frontends.numpyro.simulation import CENSORED
from vmp_ray.frontends.numpyro.sites import pointwise_log_density
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.data_columns import (
    ColumnPath,
    columns_of,
    is_array,
    moved,
    with_columns,
)
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import quick_jit

_TAILS = 0.005, 0.995  # of a point's simulations. A mask that hides neither does not censor.
_FLAGS = "censored", "left_censored", "right_censored"
_YES_OR_NO = dist.BernoulliLogits, dist.BernoulliProbs

Part = tuple[str, str]  # a site, and its "value", "mask" or "density"


class Censoring(NamedTuple):
    reason: str
    terms: tuple[str, ...] = ()  # the other sites that hold the rest of its likelihood


class _Seen(NamedTuple):
    value: np.ndarray
    kept: np.ndarray
    is_censored: np.ndarray
    is_yes_or_no: np.ndarray


def censored_sites(
    target: Target, psi: np.ndarray, draws: Draws, simulate: Callable[[], Draws]
) -> dict[str, Censoring]:
    """`simulate` gives data for the fitted rows, and is seldom called."""
    model = model_of(target)
    draw = {name: draws[name][0] for name in model.outline.drawn}
    study = _Likelihood(model, psi, draw, cache(simulate))
    if study.is_plain:
        return {}
    found = {name: how for name in study.seen if (how := study.censoring(name))}
    for name, how in list(found.items()):
        for term in how.terms:
            if term in study.seen and study.is_constant(term):
                found[term] = Censoring(f"it only stands for the censored values of '{name}'")
    return found


def _is_censored(fn: Any) -> Any:
    """It may lie inside another distribution."""
    if isinstance(fn, CENSORED):
        return jnp.any(jnp.array([jnp.any(getattr(fn, flag, False)) for flag in _FLAGS]))
    parts = jax.tree.leaves(vars(fn), is_leaf=lambda x: isinstance(x, dist.Distribution))
    inner = [_is_censored(part) for part in parts if isinstance(part, dist.Distribution)]
    flags = [flag for flag in inner if flag is not False]
    return jnp.any(jnp.array(flags)) if flags else False


def _seen(site: Site) -> _Seen:
    value, kept = jnp.broadcast_arrays(site["value"], counted(site))
    is_yes_or_no = isinstance(unwrapped(site["fn"]), _YES_OR_NO)
    return _Seen(value, kept, _is_censored(site["fn"]), is_yes_or_no)  # type: ignore[arg-type]


class _Likelihood:
    """What each observed site and factor reads, found by tracing the model with other data."""

    def __init__(
        self, model: NumPyroModel, psi: np.ndarray, draw: Draws, simulate: Callable[[], Draws]
    ) -> None:
        self._model, self._psi, self._draw, self._simulate = model, psi, draw, simulate
        self._columns = columns_of(model.data)
        self._factors = model.outline.factors

    def _sites(self, data: Mapping[str, Any], draw: Any) -> dict[str, Site]:
        return Replay(self._model, data).sites(draw, self._psi, jax.random.key(0))

    @property
    def is_plain(self) -> bool:
        """Whether the model has no factor, mask or censored distribution."""
        unusual = []

        def look(draw: Any) -> None:
            for site in observed(self._sites(self._model.data, draw)).values():
                unusual.append(counted(site) is not True or _is_censored(site["fn"]) is not False)

        jax.eval_shape(look, self._draw)
        return not unusual or not (self._factors or any(unusual))

    def _seen_in(self, data: Mapping[str, Any]) -> dict[str, _Seen]:
        def run(draw: Any) -> dict[str, _Seen]:
            return {name: _seen(site) for name, site in observed(self._sites(data, draw)).items()}

        return jax.device_get(quick_jit(run)(self._draw))

    @cached_property
    def seen(self) -> dict[str, _Seen]:
        return self._seen_in(self._model.data)

    def is_constant(self, name: str) -> bool:
        return len(np.unique(self.seen[name].value[self.seen[name].kept])) == 1

    def censoring(self, name: str) -> Censoring | None:
        if self.seen[name].is_censored:
            return Censoring("its distribution is a censored one")
        if factors := tuple(other for other in self._factors if self._completes(other, name)):
            return Censoring(
                f"the factor '{factors[0]}' seems to be a part of its likelihood, as in "
                "censoring or truncation",
                factors,
            )
        if self.seen[name].kept.all():
            return None
        if terms := tuple(other for other in self.seen if self._counts_the_hidden(other, name)):
            return Censoring(f"the rows that its mask hides count in '{terms[0]}'", terms)
        if any(self._hides_by_value(name, path) for path in self._outcomes(name)):
            return Censoring("its own values decide which of them a mask hides")
        return None

    def _completes(self, factor: str, name: str) -> bool:
        """It reads the outcome, or else all the site's latents and some data or their number."""
        if not self._latents[factor]:
            return False
        columns = self._columns_in((factor, "density"))
        if columns.intersection(self._outcomes(name)):
            return True
        outline = self._model.outline
        points = outline[name].inner_shape
        # A factor on a latent with a value for each row is its prior, unless it too is by row.
        is_smoothing = outline[factor].inner_shape != points and any(
            outline[latent].shape == points != () for latent in self._latents[factor]
        )
        if is_smoothing or not self._shares_latents(factor, name):
            return False
        return bool(columns) or any((factor, "density") in parts for parts in self._recounted(name))

    def _counts_the_hidden(self, other: str, name: str) -> bool:
        """A Bernoulli site can say that a time lies beyond its limit, as a factor would."""
        theirs, ours = self.seen[other], self.seen[name]
        if other == name or not theirs.is_yes_or_no or ours.is_yes_or_no:
            return False
        read = self._columns_in((other, "mask")) | self._columns_in((other, "value"))
        return (
            theirs.kept.shape == ours.kept.shape
            and bool(np.all(theirs.kept | ours.kept))
            and bool(read & self._columns_in((name, "mask")))
            and self._shares_latents(other, name)
        )

    def _hides_by_value(self, name: str, path: ColumnPath) -> bool:
        """Unlike a code for a gap, such as NaN or -999, which no simulation would give."""
        column, (value, kept, *_) = self._columns[path], self.seen[name]
        if column.shape != kept.shape or path not in self._columns_in((name, "mask")):
            return False
        hidden = np.unique(column[~kept & np.isfinite(column)])
        if not (len(hidden) and np.allclose(column[kept], value[kept])):
            return len(hidden) > 1
        simulated = self._simulate().get(name)
        if simulated is None or simulated.shape[1:] != column.shape:
            return False
        for tail in np.quantile(simulated, _TAILS, axis=0, method="nearest"):
            try:
                data = with_columns(self._model.data, {path: np.where(kept, tail, column)})
                if np.any(kept & ~self._seen_in(data)[name].kept):
                    return True
            except Exception:  # the model need not take every such column
                return len(hidden) > 1
        return False

    @np.errstate(invalid="ignore")
    def _outcomes(self, name: str) -> list[ColumnPath]:
        """The columns that hold the site's values, or else those from which they are computed."""
        value, kept, *_ = self.seen[name]
        read = [
            p for p in self._columns_in((name, "value")) if self._columns[p].dtype.kind in "biuf"
        ]
        holding = [
            p for p in read if np.isin(value[kept], self._columns[p].astype(value.dtype)).all()
        ]
        return holding or [p for p in read if len(np.unique(self._columns[p])) > 2] or read

    def _shares_latents(self, other: str, name: str) -> bool:
        return bool(self._latents[name]) and self._latents[name] <= self._latents[other]

    def _parts(self, sites: Mapping[str, Site]) -> dict[Part, Any]:
        parts: dict[Part, Any] = {
            (n, "density"): pointwise_log_density(sites[n]) for n in self._factors
        }
        for name, site in observed(sites).items():
            parts[name, "density"] = pointwise_log_density(site)
            parts[name, "value"], parts[name, "mask"] = site["value"], jnp.asarray(counted(site))
        return parts

    @cached_property
    def _latents(self) -> dict[str, set[str]]:
        """By site, those that its density reads."""
        sliced = _sliced(lambda draw: self._parts(self._sites(self._model.data, draw)), self._draw)
        return {
            name: {
                latent for latent, is_read in zip(sorted(self._draw), used, strict=True) if is_read
            }
            for (name, part), (_, used) in sliced.items()
            if part == "density"
        }

    def _digests(self, model: NumPyroModel) -> dict[Part, bytes]:
        plain = replace(model, idle={})
        sliced = _sliced(lambda psi: self._parts(plain.statements({}, psi)), self._psi)
        return {part: digest for part, (digest, _) in sliced.items()}

    @cached_property
    def _usual(self) -> dict[Part, bytes]:
        return self._digests(self._model)

    def _changed_in(self, **changes: Any) -> set[Part] | None:
        """The parts that are computed otherwise in such a model. None if it does not run."""
        try:
            digests = self._digests(replace(self._model, **changes))
        except Exception:
            return None
        return {part for part, digest in self._usual.items() if digests.get(part) != digest}

    @cached_property
    def _readers(self) -> dict[ColumnPath, set[Part]]:
        def readers(path: ColumnPath) -> set[Part]:
            rolled = moved(self._columns[path])
            for values in (_with_another_sum(rolled), rolled):
                data = with_columns(self._model.data, {path: values})
                if (changed := self._changed_in(data=data)) is not None:
                    return changed
            return set()

        return {path: readers(path) for path in self._columns}

    def _columns_in(self, part: Part) -> set[ColumnPath]:
        return {path for path, parts in self._readers.items() if part in parts}

    def _recounted(self, name: str) -> Iterator[set[Part]]:
        """What changes with the number of the site's rows, or with a count that the data give."""
        model = self._model
        lengths = {len(self._columns[path]) for path in self._columns_in((name, "value"))}
        changes = {
            "data": _doubled(model.data, lengths),
            "constants": _doubled(model.constants, lengths),
        }
        yield self._changed_in(**changes) or set()
        for section in changes:
            given = getattr(model, section)
            for key in (key for key, value in given.items() if _is_count(value)):
                yield self._changed_in(**{section: {**given, key: given[key] + 1}}) or set()


def _is_count(value: Any) -> bool:
    number = value[()] if isinstance(value, np.ndarray) else value
    return isinstance(number, int | np.integer)


def _doubled(value: Any, lengths: set[int]) -> Any:
    if isinstance(value, Mapping):
        return {name: _doubled(entry, lengths) for name, entry in value.items()}
    if is_array(value) and len(value) in lengths:
        return value.take(np.tile(np.arange(len(value)), 2), axis=0)
    return 2 * value if _is_count(value) and int(value) in lengths else value


def _with_another_sum(column: np.ndarray) -> np.ndarray:
    """Its lowest value becomes its highest once, since moving the rows changes no total."""
    changed = column.copy()
    if column.dtype.kind in "biuf" and not np.isnan(column).all():
        changed.flat[np.nanargmin(column)] = np.nanmax(column)
    return changed


def _sliced(
    parts: Callable[..., dict[Part, Any]], inputs: Any
) -> dict[Part, tuple[bytes, list[bool]]]:
    """For each part, a digest of the program and the arrays that compute it, and what it reads."""
    program, shapes = jax.make_jaxpr(parts, return_shape=True)(inputs)
    constants, found = program.consts, {}
    opened = jax.make_jaxpr(lambda *x: jax.core.eval_jaxpr(program.jaxpr, x[0], *x[1]))(
        constants, jax.tree.leaves(inputs)
    )
    for part in shapes:
        needed, used = dce_jaxpr(opened.jaxpr, [part == other for other in sorted(shapes)])
        digest = hashlib.sha256(str(needed).encode())
        for constant, is_read in zip(constants, used, strict=False):
            if is_read and not jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
                digest.update(np.asarray(constant).tobytes())
        found[part] = digest.digest(), used[len(constants) :]
    return found
