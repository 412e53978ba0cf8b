"""Data sets from a model at a truth, and the fitted model's target for each of them.

Each outcome is written into the column that it came from. Where the model reads that column again,
the outcomes are drawn anew with the same noise until none changes, which is ancestral sampling.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.errors import InputError, suggest
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.numpyro.calling import arguments_of, function_failure
from vmp_ray.frontends.numpyro.generating import refusals
from vmp_ray.frontends.numpyro.generating.handlers import Observe, forwards
from vmp_ray.frontends.numpyro.generating.probe import Entries, Probe, differ
from vmp_ray.frontends.numpyro.generating.refusals import cannot, named
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.model import NumPyroModel, model_of
from vmp_ray.frontends.numpyro.predictions import assessed
from vmp_ray.frontends.numpyro.refusals.structure import listed_observations
from vmp_ray.frontends.numpyro.replay import counted
from vmp_ray.frontends.numpyro.simulation import Simulator
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.data_columns import ColumnPath
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import in_chunks, quick_jit
from vmp_ray.inference.problem import Problem

_VALUES, _MOST_ROWS = 2**18, 64  # in one compiled call


class Simulated(NamedTuple):
    """Each array has a row for each data set."""

    data: list[np.ndarray]  # the columns that were written, and then the other sites' values
    truths: Draws  # of the fitted model's sites. NaN is not known.
    is_defined: np.ndarray
    is_outside: dict[str, np.ndarray]  # whether a site's true value lies outside its support


class Simulation:
    """Its constructor refuses what cannot be simulated. Use it in the problem's precision."""

    def __init__(
        self,
        problem: Problem,
        psi: np.ndarray,
        sites: Sequence[str],
        keep: Collection[str],
        other: Callable[..., Any] | None,
    ) -> None:
        """The truths of `sites` are wanted. The data come from the other model, if there is one."""
        self._target, self._sites = problem.target, sites
        self._fitted = self._source = fitted = Probe(model_of(problem.target), psi)
        if other:
            self._source = _probe_of(other, fitted)
        source, known = self._source, [*fitted.observed, *fitted.factors]
        for name in keep:
            if name not in (kept := [*known, *source.observed, *source.factors]):
                raise InputError(f"keep: there is no observed site '{name}'. {suggest(name, kept)}")
        priors = listed_observations(problem.target, psi, x64=problem.x64).priors
        self._prior_factors = [] if other else priors
        for name in source.factors:
            if name not in (*keep, *self._prior_factors):
                raise cannot(name, "it is a factor, which has a density but no outcome")
        outcomes = (n for n in source.sites if n in source.observed or n in fitted.observed)
        self.outcomes = [name for name in outcomes if name not in keep]
        if not self.outcomes:
            raise InputError("no observed site is left to simulate")
        found = {name: self._entries(name) for name in self.outcomes}
        self._written = {name: entries for name, entries in found.items() if entries}
        self.apart = [name for name in self.outcomes if name not in self._written]
        self._columns = list(dict.fromkeys(x.column for x in self._written.values()))
        self._check_written([name for name in known if name not in (*keep, *priors, *self.apart)])
        self._program = quick_jit(jax.vmap(self._one, (None, None, None, 0)))

    def _entries(self, site: str) -> Entries | None:
        source, fitted = self._source, self._fitted
        if site in source.observed:
            refusals.check_drawable(source, site)
            if entries := source.entries(site):
                return entries
            refusals.check_apart(source, site)
        if source is fitted:
            return None
        is_same = site in fitted.observed and source.value(site).shape == fitted.value(site).shape
        if not is_same or (
            site in source.observed and differ(source.value(site), fitted.value(site)).any()
        ):
            raise cannot(
                site,
                "its values are no column of the data, and the fitted model has no site with that "
                "name, shape and data",
                "Give obs= a column in both models",
            )
        if not (entries := fitted.entries(site)):
            refusals.check_apart(fitted, site)
        return entries

    def _check_written(self, awaiting: Sequence[str]) -> None:
        """Those sites of the fitted model must get their data through the columns."""
        source, fitted = self._source, self._fitted
        observed = {n: x for n, x in self._written.items() if n in source.observed}
        refusals.check_written_once(source, observed)
        for site, entries in observed.items():
            if source.effects(entries.column).reshapes:
                raise cannot(
                    site, f"the values of {named(entries.column)} decide the model's shapes"
                )
            if site in source.effects(entries.column).laws:
                refusals.check_ordered(source, site, entries)
        effects = [fitted.effects(column) for column in self._columns]
        for site in awaiting:
            if not any(site in (x.laws if site in fitted.factors else x.values) for x in effects):
                raise cannot(
                    site, "nothing in simulate.model gives its data", "List it under simulate.keep"
                )

    @property
    def is_discrete(self) -> bool:
        sites = (self._source.sites[name] for name in self.outcomes)
        return all("fn" in site and site["fn"].support.is_discrete for site in sites)

    @property
    def size(self) -> int:
        """The number of values that are simulated for each data set."""
        return sum(self._source.value(name).size for name in self.outcomes)

    def checked_truth(self, truth: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """In whole shapes, with NaN for what is drawn from the prior."""
        full = refusals.full_truth(self._source, truth, self.outcomes)
        refusals.check_priors(self._source, full, self._columns, self._prior_factors)
        return full

    def data_sets(
        self, truth: Mapping[str, np.ndarray], psi: np.ndarray, seed: int, numbers: np.ndarray
    ) -> Simulated:
        """Each depends on its own number, and on no other data set."""
        size = sum(np.size(site["value"]) for site in self._source.sites.values())

        def chunk(numbers: np.ndarray) -> Any:
            return self._program(dict(truth), psi, jax.random.key(seed), numbers)

        try:
            return in_chunks(chunk, fitting(_VALUES, size, 1, _MOST_ROWS), numbers)
        except InputError:
            raise
        except Exception as error:
            failure = function_failure("simulating", self._source.model.function, error)
            raise InputError(
                f"{failure}. Where a distribution reads a simulated column, use jax.numpy"
            ) from None

    @cached_property
    def _read_again(self) -> list[ColumnPath]:
        """The written columns that an outcome's distribution, or a wanted truth, follows."""
        wanted = {*self.outcomes, *self._sites} - (self._source.latents.keys() - set(self.outcomes))
        known = (column for column in self._columns if column in self._source.columns)
        return [column for column in known if wanted & self._source.effects(column).laws]

    def _one(self, truth: dict[str, Array], psi: Array, key: Array, number: Array) -> Simulated:
        of_latents, of_outcomes = jax.random.split(jax.random.fold_in(key, number))
        source = self._source

        def drawn(columns: Mapping[ColumnPath, Any]) -> tuple[dict[str, Site], dict[str, Array]]:
            model = source.with_columns(
                {path: columns[path] for path in self._read_again if columns}
            )
            sites = forwards(model, psi, truth, of_latents)
            observed = {name: sites[name] for name in self.outcomes if name in source.observed}
            outcomes = {name: sites[name]["value"] for name in self.outcomes}
            return sites, outcomes | Simulator()(observed, of_outcomes)

        sites, outcomes = drawn({})
        columns = self._with_outcomes(sites, outcomes)
        if self._read_again:
            columns = _settled(lambda x: self._with_outcomes(*drawn(x)), columns, self.size)
            sites, outcomes = drawn(columns)
        is_defined = jnp.array([_is_defined(sites[name], x) for name, x in outcomes.items()]).all()
        outside = {name: _is_outside(sites[name], x) for name, x in truth.items()}
        apart = [
            jnp.where(self._counted(sites, n), outcomes[n], self._fitted.value(n))
            for n in self.apart
        ]
        data = [*(columns[path] for path in self._columns), *apart]
        return Simulated(data, self._truths(sites, psi), is_defined, outside)  # type: ignore[arg-type]

    def _counted(self, sites: Mapping[str, Site], name: str) -> Any:
        return counted(sites[name] if name in self._source.observed else self._fitted.sites[name])

    def _with_outcomes(
        self, sites: Mapping[str, Site], outcomes: Mapping[str, Array]
    ) -> dict[ColumnPath, Array]:
        """Whole numbers become one of reals if its outcome is continuous."""
        columns = {path: jnp.asarray(self._fitted.columns[path]) for path in self._columns}
        for site, (path, places) in self._written.items():
            flat, outcome = columns[path].ravel(), outcomes[site]
            if jnp.issubdtype(outcome.dtype, jnp.floating):
                flat = flat.astype(float)
            elif jnp.issubdtype(flat.dtype, jnp.integer):
                flat = flat.astype(int)
            index = jnp.where(self._counted(sites, site) & (places >= 0), places, flat.size)
            flat = flat.at[index].set(outcome.astype(flat.dtype), mode="drop")
            columns[path] = flat.reshape(columns[path].shape)
        return columns

    def _truths(self, sites: Mapping[str, Site], psi: Array) -> dict[str, Array]:
        """A site that the other model lacks is known if it follows from those that it has."""
        fitted = self._fitted
        known = {
            name: jnp.asarray(marks.reported(site), float)
            for name, site in sites.items()
            if name in fitted.sites and np.shape(site["value"]) == fitted.value(name).shape
        }
        if lacking := [name for name in self._sites if name not in known]:
            keys = map(jax.random.key, range(2))
            one, other = (forwards(fitted.model, psi, known, key, arbitrary=True) for key in keys)
            for name in lacking:
                value = jnp.asarray(one[name]["value"], float)
                is_known = name not in fitted.latents and value == other[name]["value"]
                known[name] = jnp.where(is_known, value, jnp.nan)
        return {name: known[name] for name in self._sites}

    def target(self, data: Sequence[Any]) -> Target:
        """Of one data set, whose arrays may be tracers unless there is a `concrete_column`."""
        return self._target_with(data, self._passed)

    def _target_with(self, data: Sequence[Any], passed: Collection[ColumnPath]) -> Target:
        """A column that is not passed reaches only the sites whose values it holds."""
        fitted, count = self._fitted, len(self._columns)
        columns = dict(zip(self._columns, data[:count], strict=True))
        values = dict(zip(self.apart, data[count:], strict=True))
        for path in (path for path in self._columns if path not in passed):
            for site in fitted.effects(path).values:
                places = fitted.entries(site).places  # type: ignore[union-attr]
                values[site] = jnp.where(
                    places >= 0, columns[path].ravel()[places], fitted.value(site)
                )
        model = fitted.with_columns({path: columns[path] for path in passed})
        if values:
            model = replace(model, function=Observe(model.function, values))
        return replace(self._target, model=model)

    @cached_property
    def _passed(self) -> list[ColumnPath]:
        """Every column if the model can trace them all, and else those that it must have."""
        fitted = self._fitted

        def is_needed(path: ColumnPath) -> bool:
            effects = fitted.effects(path)
            held = (entries and entries.column for entries in map(fitted.entries, effects.values))
            return bool(effects.laws or effects.reshapes) or any(x != path for x in held)

        if self._traces(self._columns):
            return self._columns
        return list(filter(is_needed, self._columns))

    @cached_property
    def concrete_column(self) -> str:
        """One that the fitted model needs as plain numbers, if any. Each data set then compiles."""
        return next((named(path) for path in self._passed if not self._traces([path])), "")

    def _traces(self, passed: Collection[ColumnPath]) -> bool:
        fitted, target = self._fitted, self._target

        def outputs(columns: Mapping[ColumnPath, Array]) -> Any:
            traced = replace(target, model=fitted.with_columns(columns))
            point = jnp.zeros(target.shared.size), jnp.zeros(target.local.size), fitted.psi
            return traced.stage_one(*point), traced.constrain(*point)  # type: ignore[arg-type]

        try:
            jax.eval_shape(outputs, {path: fitted.columns[path] for path in passed})
        except Exception:
            return False
        return True


def _probe_of(function: Callable[..., Any], fitted: Probe) -> Probe:
    """It is given those of the sweep's data, constants and hyperparameters that it names."""
    (named_arguments, takes_any), model = arguments_of(function), fitted.model

    def wanted(given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: x for name, x in given.items() if takes_any or name in named_arguments}

    other = NumPyroModel(
        function, wanted(model.data), model.hyperparameters, wanted(model.constants)
    )
    try:
        return Probe(replace(other, is_as_written=True), fitted.psi)
    except Exception as error:
        raise InputError(function_failure("simulate.model", function, error)) from None


def _settled(redraw: Callable[[Any], Any], columns: Any, most: int) -> Any:
    """Each pass settles at least one more value."""

    def goes_on(state: Any) -> Array:
        passes, new, old = state
        pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
        is_same = jnp.array([jnp.array_equal(x, y, equal_nan=True) for x, y in pairs]).all()
        return (passes == 0) | (~is_same & (passes < most))

    def again(state: Any) -> Any:
        passes, old, _ = state
        return passes + 1, jax.tree.map(lambda x, y: x.astype(y.dtype), redraw(old), old), old

    return jax.lax.while_loop(goes_on, again, (0, columns, columns))[1]


def _is_defined(site: Site, outcome: Array) -> Array:
    if site["type"] != "sample":
        return jnp.isfinite(outcome).all()
    return ~jnp.any(assessed(site, outcome).is_undefined & counted(site))


def _is_outside(site: Site, truth: Array) -> Array:
    support = site["fn"].support
    return ~jnp.all(
        support(jnp.where(jnp.isnan(truth), site["value"], marks.unreported(site, truth)))
    )
