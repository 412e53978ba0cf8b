"""Simulates the observed sites at posterior draws, and reads the densities there."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmp_ray.errors import InputError
from vmp_ray.frontends.numpyro.handler import Site
from vmp_ray.frontends.numpyro.joint import CONDITIONABLE
from vmp_ray.frontends.numpyro.model import model_of
from vmp_ray.frontends.numpyro.replay import Replay, counted, densities, observed
from vmp_ray.frontends.numpyro.run import NumPyroRun
from vmp_ray.frontends.numpyro.simulation import Shape, Simulator, drawn_shape, failure_text, law_of
from vmp_ray.frontends.numpyro.widths import informative_log_density
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.model.data_columns import columns_of
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import quick_jit

_CERTAIN = 1e-12  # a probability this near 1 has been clipped, or comes from an infinity

Failures = dict[str, str]  # the reason for each site that could not be simulated


class Prediction(NamedTuple):
    values: Any
    is_undefined: Any  # not finite, or a count from a parameter that is not
    is_certain: Any  # a discrete value that has no alternative


class Replicates(NamedTuple):
    """Of one observed site. Each has a first axis of draws."""

    simulated: np.ndarray
    data: np.ndarray
    kept: np.ndarray  # which of its values no mask hides


class Pointwise(NamedTuple):
    """By site."""

    log_densities: dict[str, np.ndarray]  # of each point at each draw, with no tempering
    kept: dict[str, np.ndarray]  # which observed values no mask hides, at some draw
    observed: dict[str, np.ndarray]


@dataclass(frozen=True)
class AtDraws:
    """The model at one psi, to be run at draws of its latents."""

    target: Target
    psi: np.ndarray
    joined: Mapping[str, Any] | None = None  # the fitted data with new rows after them, if any
    # By a table's fitted length, the share of its new rows that are wanted, and that come first.
    wanted: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def replay(self) -> Replay:
        return Replay(model_of(self.target), self.joined)

    @cached_property
    def fitted_shapes(self) -> dict[str, Shape]:
        return AtDraws(self.target, self.psi).shapes()

    def shapes(self) -> dict[str, Shape]:
        """Of each observed site's simulations."""
        return self._outlined(drawn_shape)

    def size(self) -> int:
        """The number of values that are predicted at each draw."""
        with np.errstate(all="ignore"):
            whole = sum(map(math.prod, self.shapes().values()))
        if self.joined is None:
            return whole
        return whole - sum(map(math.prod, self.fitted_shapes.values()))

    def joint_over_rows(self) -> list[str]:
        """The sites like a Gaussian process, whose draws forget where the fitted outcomes lay."""
        lengths = {len(column) for column in columns_of(self.target.model.data).values()}

        def is_joint(site: Site) -> bool:
            shape = drawn_shape(site)
            is_one_draw = lengths.isdisjoint(shape[:-1])
            return isinstance(law_of(site), CONDITIONABLE) and shape[-1] in lengths and is_one_draw

        return [name for name, found in self._outlined(is_joint).items() if found]

    def predictions(self, draws: Draws, seed: int) -> tuple[dict[str, Prediction], Failures]:
        """Of the new rows alone, if there are any."""
        simulator = Simulator(self.fitted_shapes)

        def read(sites: dict[str, Site], key: Any) -> dict[str, Prediction]:
            found = {n: assessed(sites[n], x) for n, x in simulator(sites, key).items()}
            return found if self.joined is None else new_parts(found, simulator.fitted, self.wanted)

        try:
            with np.errstate(all="ignore"):
                return self.replay.map(read, draws, self.psi, seed), simulator.failures
        except InputError:
            raise
        except Exception as error:  # as of a callback, which no trace foresees
            return {}, dict.fromkeys(simulator.fitted, failure_text(error))

    def replicates(self, draws: Draws) -> tuple[dict[str, Replicates], Failures]:
        simulator = Simulator()

        def read(sites: dict[str, Site], key: Any) -> dict[str, Any]:
            drawn = simulator(sites, key).items()
            return {n: (x, sites[n]["value"], counted(sites[n])) for n, x in drawn}

        found = self.replay.map(read, draws, self.psi)
        return {name: Replicates(*parts) for name, parts in found.items()}, simulator.failures

    def pointwise(self, draws: Draws, seed: int) -> Pointwise:
        latents = self.target.outline.drawn

        def read(sites: dict[str, Site], key: Any) -> Any:
            masks = {name: jnp.asarray(counted(sites[name])) for name in sites.keys() - latents}
            return densities(sites, key), masks

        def data(draw: Draws) -> Any:
            sites = observed(self.replay.sites(draw, self.psi, jax.random.key(0)))
            return {name: site["value"] for name, site in sites.items()}

        logs, masks = self.replay.map(read, draws, self.psi, seed)
        seen = jax.device_get(quick_jit(data)({name: draws[name][0] for name in latents}))
        return Pointwise(logs, {name: mask.any(axis=0) for name, mask in masks.items()}, seen)

    def totals(self, draws: Draws, powered: Collection[str]) -> dict[str, np.ndarray]:
        """Each site's log density. Of the `powered` priors, only the part that a width acts on."""

        def read(sites: dict[str, Site], key: Any) -> dict[str, Any]:
            terms = densities(sites, key)
            for name in powered:
                terms[name] = informative_log_density(sites[name]["fn"], sites[name]["value"])
                if (scale := sites[name].get("scale")) is not None:
                    terms[name] *= scale
            return {name: term.sum() for name, term in terms.items()}

        return self.replay.map(read, draws, self.psi)

    def by_row(self, draws: Draws, rows: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """(draws, rows) tempered log likelihoods, from the row of each site's points."""
        powers = self.target.powers(self.psi)

        def read(sites: dict[str, Site], key: Any) -> Any:
            run, total = NumPyroRun(sites), jnp.zeros(count)
            for site, of_point in rows.items():
                total = total.at[of_point].add(powers.get(site, 1.0) * run.elements(site))
            return total

        return self.replay.map(read, draws, self.psi)

    def _outlined(self, read: Any) -> dict[str, Any]:
        """What can be read from each observed site with no values."""
        found = {}

        def run() -> None:
            draw = arbitrary_draw(self.target, self.psi)
            sites = self.replay.sites(draw, self.psi, jax.random.key(0))
            found.update({name: read(site) for name, site in observed(sites).items()})

        jax.eval_shape(run)
        return found


def arbitrary_draw(target: Target, psi: np.ndarray, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    point = [*(rng.normal(0, 0.5, layout.size) for layout in (target.shared, target.local)), psi]
    return target.constrain(*map(jnp.asarray, point))


def new_parts(
    found: Mapping[str, Any], fitted: Mapping[str, Shape], wanted: Mapping[int, float] | None = None
) -> dict[str, Any]:
    """Of the sites that have grown, each of which has some arrays of its shape."""

    def new(before: int, now: int) -> slice:
        """An axis that is no table's may be the rows flattened, or lagged."""
        if now <= before:
            return slice(None)
        shares = wanted or {}
        share = shares.get(before, min(shares.values(), default=1))
        return slice(before, before + round(share * (now - before)))

    def part(old: Shape, values: Any) -> Any:
        return values[tuple(map(new, old, values.shape))]

    grown = {name: x for name, x in found.items() if x[0].shape != fitted[name]}
    return {name: jax.tree.map(partial(part, fitted[name]), x) for name, x in grown.items()}


def drawn_log_density(site: Site, drawn: Any) -> Any:
    """Of each point, repeated for each of its values."""
    law = law_of(site)
    logs = law.log_prob(drawn)
    return jnp.broadcast_to(jnp.reshape(logs, jnp.shape(logs) + (1,) * law.event_dim), drawn.shape)


def assessed(site: Site, drawn: Any) -> Prediction:
    """Whole numbers cannot be NaN, so their samplers give an arbitrary one in its place."""
    if jnp.issubdtype(drawn.dtype, jnp.floating):
        return Prediction(drawn, ~jnp.isfinite(drawn), jnp.zeros(drawn.shape, bool))
    logs = drawn_log_density(site, drawn)
    is_clipped = False if drawn.dtype == bool else drawn == jnp.iinfo(drawn.dtype).max
    return Prediction(drawn, ~jnp.isfinite(logs) | is_clipped, logs > -_CERTAIN)
