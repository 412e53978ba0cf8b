"""The Bayes, power and semi-modular log densities of one NumPyro model.

Stage one is the power posterior of the shared and local sites. Stage two, which exists only
with local sites, is their untempered posterior given the shared ones. All densities are of
unconstrained vectors, at one vector psi of the amortised hyperparameters. Discrete latents are
summed out of every density, after the tempering.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.frontends.numpyro.calling import arguments_of, as_argument
from vmp_ray.frontends.numpyro.enumeration import Changes, Enumeration, key_from
from vmp_ray.frontends.numpyro.keywords import reads_keyword
from vmp_ray.frontends.numpyro.priors import WIDTH_RULE, Revise, is_width
from vmp_ray.frontends.numpyro.sites import (
    Layout,
    Site,
    SiteOutline,
    log_density,
    log_jacobian,
    outline_of,
    pointwise_log_density,
    run_model,
)
from vmp_ray.inference.model.folds import Folds
from vmp_ray.inference.psi.rho import Hyperparameter, Rho, flattened

_MOST_READ = 512  # values of a deterministic site. A larger one has a value for each row of data.

Density = Callable[[Array, Array, Array], Array]  # of the shared values, the local ones and psi


@dataclass(frozen=True, eq=False)
class Target:
    model: Callable[..., Any]
    data: Mapping[str, Any]
    amortised: tuple[str, ...]
    fixed: Mapping[str, float]
    temper: Mapping[str, tuple[str, ...]]
    local_sites: tuple[str, ...]
    folds: Folds | None = None  # if set, psi ends with the fold to leave out
    vectors: Mapping[str, int] = field(
        default_factory=dict
    )  # the hyperparameters that have a length
    constants: Mapping[str, Any] = field(default_factory=dict)  # passed as they are
    # By site, the flat indices of unconstrained values that are masked out and that nothing reads.
    # They have no posterior, so they are left out of the vectors.
    idle: Mapping[str, Sequence[int]] = field(default_factory=dict)
    is_as_written: bool = False  # if set, the names of priors change nothing
    # By observed site, the shape of a first block of points that do not count
    left_out: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    width_rule: int = WIDTH_RULE

    @classmethod
    def of(
        cls,
        model: Callable[..., Any],
        data: Mapping[str, Any],
        hyperparameters: Mapping[str, Hyperparameter],
        temper: Mapping[str, Iterable[str]],
        local: Iterable[str],
        constants: Mapping[str, Any] | None = None,
    ) -> "Target":
        """From a sweep's sections. A site that is listed twice counts once."""
        flat = flattened(hyperparameters)
        fixed = {name: x for name, x in flat.items() if not isinstance(x, Rho)}
        return cls(
            model,
            data,
            amortised=tuple(name for name in flat if name not in fixed),
            fixed=fixed,
            temper={rate: tuple(dict.fromkeys(sites)) for rate, sites in temper.items()},
            local_sites=tuple(dict.fromkeys(local)),
            vectors={name: len(x) for name, x in hyperparameters.items() if isinstance(x, tuple)},
            constants=constants or {},
        )

    @property
    def psi_size(self) -> int:
        return len(self.amortised) + bool(self.folds)

    def hyperparameters(self, psi: Any) -> dict[str, Any]:
        return {**self.fixed, **{name: psi[index] for index, name in enumerate(self.amortised)}}

    def _elements(self, name: str) -> list[str]:
        """The names of a hyperparameter's elements. A number is its own."""
        return [*flattened({name: [None] * self.vectors[name] if name in self.vectors else None})]

    def _whole_values(self, psi: Any) -> dict[str, Any]:
        """The hyperparameters, with the elements of each vector joined."""
        values = self.hyperparameters(psi)
        for name in self.vectors:
            elements = [values.pop(key) for key in self._elements(name)]
            is_fixed = all(isinstance(element, int | float) for element in elements)
            values[name] = as_argument(np.array(elements)) if is_fixed else jnp.array(elements)
        return values

    def _offered(self, psi: Any, data: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The model receives a learning rate only if it has an argument of that name."""
        named, takes_any = arguments_of(self.model)
        passed = {
            name: x
            for name, x in self._whole_values(psi).items()
            if name in named or (name not in self.temper and (takes_any or "." in name))
        }
        return {**self.constants, **as_argument(dict(data or self.data)), **passed}

    @cached_property
    def prior_names(self) -> list[str]:
        """The hyperparameters SITE.PARAMETER and SITE.width, unless the model itself reads them."""
        elements = {element for name in self.vectors for element in self._elements(name)}
        names = [n for n in (*self.amortised, *self.fixed, *self.vectors) if n not in elements]
        dotted = [name for name in names if "." in name and name not in self.temper]
        if not arguments_of(self.model)[1]:
            return dotted
        return [n for n in dotted if not reads_keyword(self.model, self._offered, self.psi_size, n)]

    @property
    def powered(self) -> dict[str, list[str]]:
        """By site, the widths that act as a power. Such a prior lacks its normaliser."""
        widths = {name.rpartition(".")[0]: name for name in filter(is_width, self.prior_names)}
        return {
            site: self._elements(name)
            for site, name in widths.items()
            if self.outline[site].is_powered
        }

    def call_at(
        self, psi: Any, data: Mapping[str, Any] | None = None
    ) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The model with its priors at psi, and its arguments: with its own data, or with these."""
        arguments = self._offered(psi, data)
        priors = {name: arguments.pop(name) for name in self.prior_names}
        if priors and not self.is_as_written:
            return Revise(self.model, priors, self.width_rule), arguments
        return self.model, arguments

    def statements(self, given: Mapping[str, Any], psi: Any, fill: float = 0.0) -> dict[str, Site]:
        """Run the model, with its latents in their whole shapes."""
        sites = run_model(*self.call_at(psi), given, fill)
        if self.folds:
            sites[self.folds.site]["kept"] = psi[-1] != self.folds.of_point
        for name, shape in self.left_out.items():
            sites[name]["kept"] = _beyond(shape, jnp.shape(pointwise_log_density(sites[name])))
        for name, indices in self.idle.items():
            _set_aside(sites, name, indices)
        return sites

    def run(self, given: Mapping[str, Any], psi: Any, fill: float = 0.0) -> dict[str, Site]:
        """Its sample and deterministic sites. Latents are given as the layouts hold them."""
        sites = self.statements(self._whole(given), psi, fill).items()
        return {name: site for name, site in sites if site["type"] in ("sample", "deterministic")}

    def _whole(self, given: Mapping[str, Any]) -> dict[str, Any]:
        whole = dict(given)
        for name in self.idle.keys() & given.keys():
            shape = self.outline[name].inner_shape
            used = np.delete(np.arange(math.prod(shape)), self.idle[name])
            whole[name] = jnp.zeros(math.prod(shape)).at[used].set(given[name]).reshape(shape)
        return whole

    @cached_property
    def outline(self) -> dict[str, SiteOutline]:
        """Every sample and deterministic site, in the model's order."""
        outline = {}

        def record(psi: Array) -> None:
            outline.update({name: outline_of(site) for name, site in self.run({}, psi).items()})

        jax.eval_shape(record, jax.ShapeDtypeStruct((self.psi_size,), jnp.result_type(float)))
        return outline

    def _layout(self, *, local: bool) -> Layout:
        shapes = {}
        for name, site in self.outline.items():
            size = math.prod(site.inner_shape) - len(self.idle.get(name, ()))
            if site.role == "latent" and size and (name in self.local_sites) == local:
                shapes[name] = (size,) if name in self.idle else site.inner_shape
        return Layout(shapes)

    @cached_property
    def shared(self) -> Layout:
        return self._layout(local=False)

    @cached_property
    def local(self) -> Layout:
        return self._layout(local=True)

    @property
    def latents(self) -> list[str]:
        """The continuous ones that have values to fit."""
        return [name for name in self.outline if name in {*self.shared.shapes, *self.local.shapes}]

    @property
    def discrete(self) -> list[str]:
        return [name for name, site in self.outline.items() if site.role == "discrete"]

    @property
    def reported(self) -> list[str]:
        """The sites that a draw holds: the latent and the deterministic ones."""
        return [name for name, site in self.outline.items() if site.role != "observed"]

    def shown_name(self, site: str) -> str:
        """An observed site's name in the model's text, which `obs_mask` changes."""
        stem = site.removesuffix("_observed")
        return stem if f"{stem}_unobserved" in self.outline else site

    @property
    def constant_elements(self) -> dict[str, Sequence[int]]:
        """By site, the flat indices of idle values, and of the data that an `obs_mask` shows."""
        outline = self.outline
        own = {n: x for n, x in self.idle.items() if outline[n].shape == outline[n].inner_shape}
        return own | {name.removesuffix("_unobserved"): indices for name, indices in own.items()}

    @property
    def has_two_stages(self) -> bool:
        return bool(self.local.size)

    @property
    def suspect_sites(self) -> tuple[str, ...]:
        """The local sites and the tempered ones: all that stage two reads."""
        return (*self.local_sites, *(name for names in self.temper.values() for name in names))

    def _split(self, shared: Array, local: Array) -> dict[str, Array]:
        return self.shared.split(shared) | self.local.split(local)

    def sites(self, shared: Array, local: Array, psi: Array) -> dict[str, Site]:
        return self.run(self._split(shared, local), psi)

    def draw_discrete(
        self, shared: Array, local: Array, psi: Array, entropy: Array
    ) -> dict[str, Array]:
        """Given the continuous latents. A local one sees its data untempered, as in stage two."""
        if not self.discrete:
            return {}
        powers = {} if self.local_sites else self.powers(psi)
        enumeration = self.enumeration(shared, local, psi, Changes(powers))
        shapes = {name: self.outline[name].shape for name in self.discrete}
        return enumeration.draw(shapes, key_from(entropy))

    def constrain(
        self, shared: Array, local: Array, psi: Array, entropy: Array | None = None
    ) -> dict[str, Array]:
        """A whole draw. Its discrete latents are seeded by `entropy`, or else by the others."""
        entropy = jnp.append(shared, local) if entropy is None else entropy
        discrete = self.draw_discrete(shared, local, psi, entropy)
        sites = self.run(self._split(shared, local) | discrete, psi)
        return {name: jnp.asarray(sites[name]["value"]) for name in self.reported}

    def readable(self, shared: Array, local: Array | None, psi: Array) -> Array:
        """The values that users read, as a vector: stage two's if it is given, or stage one's."""
        is_last = local is not None or not self.has_two_stages
        names = [*(self.shared if local is None else self.local).shapes]
        names += [
            name
            for name, site in self.outline.items()
            if is_last and not self.discrete and site.role == "deterministic"
            if math.prod(site.shape) <= _MOST_READ
        ]
        sites = self.sites(shared, jnp.zeros(self.local.size) if local is None else local, psi)
        return jnp.concatenate([jnp.ravel(sites[name]["value"]) for name in names]).astype(float)

    def summed(self, shared: Array, local: Array, psi: Array, changes: Changes) -> Array:
        """The log density of a model that has discrete latents."""
        sites = self.sites(shared, local, psi)
        jacobians = sum(changes.powers.get(n, 1.0) * log_jacobian(sites[n]) for n in self.latents)
        return self.enumeration(shared, local, psi, changes).log_density() + jacobians

    def enumeration(self, shared: Array, local: Array, psi: Array, changes: Changes) -> Enumeration:
        if self.folds:
            changes = replace(changes, kept={self.folds.site: psi[-1] != self.folds.of_point})
        kept = {n: _beyond(own, self.outline[n].inner_shape) for n, own in self.left_out.items()}
        changes = replace(changes, kept={**changes.kept, **kept})
        continuous = self._whole(self._split(shared, local))
        depth = max(site.plate_depth for site in self.outline.values())
        return Enumeration(*self.call_at(psi), continuous, changes, depth)

    def powers(self, psi: Any) -> dict[str, Any]:
        values = self.hyperparameters(psi)
        return {site: values[rate] for rate, sites in self.temper.items() for site in sites}

    def is_cut(self, psi: Array) -> Array:
        """Whether every learning rate is 0, so that the local sites integrate out of stage one."""
        values = self.hyperparameters(psi)
        return jnp.all(jnp.array([values[rate] == 0 for rate in self.temper], dtype=bool))

    def trusted(self, shared: Array, psi: Array) -> Array:
        """The shared sites' prior and the untempered data, neither of which reads a local site."""
        sites = self.sites(shared, jnp.zeros(self.local.size), psi)
        return _sum(site for name, site in sites.items() if name not in self.suspect_sites)

    @cached_property
    def stage_one(self) -> Density:
        """The power posterior. At the cut it is the density of the shared sites alone."""
        return jax.jit(self._stage_one)  # so that all programs share one trace of the model

    @cached_property
    def stage_two(self) -> Density:
        """The local sites' prior and the untempered suspect data."""
        return jax.jit(self._stage_two)

    def _stage_one(self, shared: Array, local: Array, psi: Array) -> Array:
        values, imputes = self.hyperparameters(psi), jnp.where(self.is_cut(psi), 0.0, 1.0)
        if self.discrete:
            powers = self.powers(psi) | dict.fromkeys(self.local.shapes, imputes)
            return self.summed(shared, local, psi, Changes(powers))
        weighted = [(sites, values[rate]) for rate, sites in self.temper.items()]
        if self.has_two_stages:
            weighted.append((self.local_sites, imputes))
        total = self.trusted(shared, psi)
        for names, weight in weighted:
            total += self._weighted(names, weight, (shared, local, psi))
        return total

    def stage_one_padded(self, joint: Array, psi: Array) -> Array:
        """Stage one of a joint vector, whose local part is standard normal at the cut."""
        shared, local = jnp.split(joint, [self.shared.size])
        padding = jnp.where(self.is_cut(psi), -0.5 * jnp.sum(local**2), 0.0)
        return self.stage_one(shared, local, psi) + padding

    def _stage_two(self, shared: Array, local: Array, psi: Array) -> Array:
        if self.discrete:  # a shared one's prior then sums to 1
            others = self.outline.keys() - {*self.suspect_sites, *self.discrete}
            return self.summed(shared, local, psi, Changes(dict.fromkeys(others, 0.0)))
        sites = self.sites(shared, local, psi)
        return _sum(sites[name] for name in self.suspect_sites)

    def _weighted(self, names: Iterable[str], weight: Any, inputs: tuple[Array, ...]) -> Array:
        # A likelihood may overflow where its weight is 0, and 0 * inf is NaN. Selecting on both
        # the inputs and the output keeps that out of the value and of the gradient.
        counts = weight != 0
        sites = self.sites(*(jnp.where(counts, x, jax.lax.stop_gradient(x)) for x in inputs))
        return weight * jnp.where(counts, _sum(sites[name] for name in names), 0.0)


def _sum(sites: Iterable[Site]) -> Array:
    return sum((log_density(site) for site in sites if site["type"] == "sample"), jnp.zeros(()))


def _beyond(block: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    mask = np.ones(shape, dtype=bool)
    mask[tuple(map(slice, block))] = False
    return jnp.asarray(mask)


def _set_aside(sites: Mapping[str, Site], name: str, idle: Sequence[int]) -> None:
    """Idle values add no Jacobian. Those that `obs_mask` made show the data in their place."""
    site = sites[name]
    is_idle = np.zeros(site["unconstrained"].shape, dtype=bool)
    is_idle.flat[idle] = True

    def spread(shape: tuple[int, ...]) -> Any:
        """Over an array whose last axes may be those of an event, or may lack them."""
        common = len(list(itertools.takewhile(bool, map(operator.eq, shape, is_idle.shape))))
        whole = is_idle.all(axis=tuple(range(common, is_idle.ndim)))
        return whole.reshape(whole.shape + (1,) * (len(shape) - common))

    site["log_jacobian"] = jnp.where(spread(site["log_jacobian"].shape), 0.0, site["log_jacobian"])
    if name.endswith("_unobserved") and (
        data := sites.get(name.removesuffix("unobserved") + "observed")
    ):
        site["value"] = jnp.where(spread(site["value"].shape), data["value"], site["value"])
