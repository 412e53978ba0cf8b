"""The variational family: q(shared) q(imputed | shared) q(local | shared), all given psi.

A block maps noise through its flow to standardised values, and through its preconditioner to
unconstrained ones. Every function here takes one psi and a batch of draws.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

from vmp_ray.inference.flows.block import Block
from vmp_ray.inference.flows.coupling import Flow
from vmp_ray.inference.flows.networks import initial_weights
from vmp_ray.inference.flows.structured import StructuredFlow
from vmp_ray.inference.local.interface import Given, LocalSites
from vmp_ray.inference.model.outline import Layout
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.model.upstream import NO_FLOW
from vmp_ray.inference.numerics.budget import FLOW_OPERATIONS, DrawBudget
from vmp_ray.inference.preconditioner.design import Preconditioner
from vmp_ray.inference.preconditioner.polynomial import basis
from vmp_ray.inference.settings import FlowSettings

Weights = dict[str, Any]  # Flax parameters by block


class Approximation(NamedTuple):
    """All that is fitted."""

    weights: Weights  # none, if the preconditioner is right without a flow
    preconditioner: Preconditioner


class SharedDraws(NamedTuple):
    standardised: Array
    values: Array  # unconstrained
    log_q: Array


@lru_cache(maxsize=4)
def _even_noise(count: int, size: int) -> np.ndarray:
    return special.ndtri(stats.qmc.LatinHypercube(size, seed=0).random(count)).astype(np.float32)


@dataclass(frozen=True)
class Family:
    target: Target
    settings: FlowSettings
    local: LocalSites

    @property
    def size(self) -> int:
        return self.target.shared.size + self.target.local.size

    @property
    def fitted_size(self) -> int:
        """The values that flows draw in stage one."""
        return self.target.shared.size + self.local.fitted_size

    @property
    def is_smooth(self) -> bool:
        """Whether a draw has a gradient in psi."""
        return self.local.is_smooth and not self.target.outline.discrete

    @property
    def flows(self) -> dict[str, Flow | StructuredFlow]:
        flows = {"shared": self._flow(self.target.shared)}
        if self.local.is_trained:
            flows["imputed"] = flows["local"] = self._flow(self.target.local)
        return flows

    def _flow(self, layout: Layout) -> Flow | StructuredFlow:
        if self.settings.family == "structured":
            rates = (
                n
                for n, x in enumerate(self.target.model.hyperparameters.amortised)
                if x in self.target.weights.temper
            )
            return StructuredFlow(self.settings, tuple(layout.shapes.values()), tuple(rates))
        return Flow(self.settings, layout.sizes)

    @property
    def is_small(self) -> bool:
        """Whether a draw costs next to nothing, whatever its density costs."""
        return not self.budget.drawing

    @cached_property
    def budget(self) -> DrawBudget:
        is_structured = self.settings.family == "structured"
        return self.local.budget(FLOW_OPERATIONS * self.size if is_structured else 0)

    @property
    def scoring_operations(self) -> float:
        """To draw once and score it in stage one. `budget` leaves a small flow's uncounted."""
        if self.is_small:
            return self.budget.density + FLOW_OPERATIONS * self.size
        return self.budget.density

    def initial_weights(self, seed: int) -> Weights:
        return initial_weights(self.weight_shapes, np.random.default_rng(seed))

    @cached_property
    def weight_shapes(self) -> Weights:
        feature_count = 2 * len(self.target.model.hyperparameters.amortised)
        if folds := self.target.weights.folds:
            feature_count += folds.count

        def shapes(name: str, flow: Flow | StructuredFlow) -> Any:
            parents = 0 if name == "shared" else self.target.shared.size
            sizes = (1, flow.size), (1, parents), (feature_count,)
            inputs = (jax.ShapeDtypeStruct(size, jnp.float32) for size in sizes)
            return jax.eval_shape(lambda *x: flow.init(jax.random.key(0), *x), *inputs)["params"]

        return {name: shapes(name, flow) for name, flow in self.flows.items()}

    @property
    def weight_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weight_shapes))

    def blocks(self, approximation: Approximation, psi: Array) -> dict[str, Block]:
        assert not self.target.model.upstream, NO_FLOW
        weights, preconditioner = approximation
        axes = len(self.target.model.hyperparameters.amortised)
        features = preconditioner.warp.features(psi[:axes])
        terms = basis(features)
        if folds := self.target.weights.folds:
            fold = psi[-1].astype(int)
            of_fold = jax.tree.map(lambda x: jnp.asarray(x)[fold], preconditioner.blocks)
            preconditioner = preconditioner.with_blocks(of_fold)
            features = jnp.append(features, jax.nn.one_hot(fold, folds.count))
        maps = {name: getattr(preconditioner, name).at(terms) for name in self.flows}
        maps["shared"] = maps["shared"]._replace(mixing=preconditioner.mixing)
        blocks = {
            name: Block(flow, weights.get(name), features, maps[name])
            for name, flow in self.flows.items()
        }
        if self.local.is_trained and self.settings.family == "structured":
            # Otherwise many local values would use a few shared ones to carry psi, and ruin them.
            origin = jnp.zeros((1, self.target.shared.size))
            centre, _ = blocks["shared"].push(origin, origin[:, :0])
            blocks["imputed"] = blocks["imputed"]._replace(centre=centre)
            blocks["local"] = blocks["local"]._replace(centre=jax.lax.stop_gradient(centre))
        return blocks

    def noise(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, self.size), dtype=np.float32)

    def even_noise(self, count: int) -> np.ndarray:
        """A fixed Latin hypercube, whose quantiles are steadier than independent draws'."""
        return _even_noise(count, self.size)

    def adopted(self, weights: Weights) -> Weights:
        """Another fit's weights. Inputs and layers that it lacked start with no effect."""

        def pad(stored: Any, wanted: Any) -> Any:
            if isinstance(wanted, dict):
                return {name: pad((stored or {}).get(name), part) for name, part in wanted.items()}
            if stored is None:
                return np.zeros(wanted.shape, wanted.dtype)
            padding = [(0, n - m) for n, m in zip(wanted.shape, stored.shape, strict=True)]
            return np.pad(stored, padding)

        return pad(weights, nn.unbox(self.weight_shapes))

    def split(self, rows: Array) -> list[Array]:
        """The shared part of each row, and the local part."""
        return jnp.split(rows, [self.target.shared.size], axis=-1)

    def given(self, blocks: dict[str, Block], psi: Array, standardised: Array) -> Given:
        shared = blocks["shared"].preconditioner.forward(standardised, standardised[:, :0])
        return Given(psi, standardised, shared, blocks, self.budget)

    def draw_shared(
        self, blocks: dict[str, Block], psi: Array, noise: Array
    ) -> tuple[Given, Array]:
        """From rows of the whole noise: the draws, and their log density."""
        standardised, log_q = blocks["shared"].push(self.split(noise)[0], noise[:, :0])
        return self.given(blocks, psi, standardised), log_q

    def shared_draws(self, approximation: Approximation, psi: Array, noise: Array) -> SharedDraws:
        given, log_q = self.draw_shared(self.blocks(approximation, psi), psi, noise)
        return SharedDraws(given.standardised, given.shared, log_q)

    def conditions(self, approximation: Approximation, psi: Array, drawn: SharedDraws) -> Given:
        blocks = self.blocks(approximation, psi)
        return Given(psi, drawn.standardised, drawn.values, blocks, self.budget)

    def draw(self, approximation: Approximation, psi: Array, noise: Array) -> tuple[Array, Array]:
        """Unconstrained draws of the shared sites and of stage two's local sites."""
        given, _ = self.draw_shared(self.blocks(approximation, psi), psi, noise)
        return given.shared, self.local.draws(given, self.split(noise)[1])

    def sample(
        self,
        approximation: Approximation,
        psi: Array,
        noise: Array,
        sites: tuple[str, ...] | None = None,
    ) -> dict[str, Array]:
        """Draws of the given latent and deterministic sites, or of them all."""
        return self._constrained(*self.draw(approximation, psi, noise), psi, noise, sites)

    def complete(
        self,
        approximation: Approximation,
        psi: Array,
        drawn: SharedDraws,
        noise: Array,
        sites: tuple[str, ...] | None = None,
    ) -> dict[str, Array]:
        """As `sample`, once the shared values are drawn."""
        local = self.local.draws(self.conditions(approximation, psi, drawn), self.split(noise)[1])
        return self._constrained(drawn.values, local, psi, noise, sites)

    def _constrained(
        self, shared: Array, local: Array, psi: Array, noise: Array, sites: tuple[str, ...] | None
    ) -> dict[str, Array]:
        draws = jax.vmap(self.target.constrain, (0, 0, None, 0))(shared, local, psi, noise)
        return {site: draws[site] for site in sites or draws}

    def atoms(
        self, site: str, approximation: Approximation, psi: Array, noise: Array
    ) -> tuple[Array, Array]:
        """A site's rows as (draws, atoms, rows, values), with (draws, atoms, rows) weights.

        An atom is a draw, unless the local sites have something less noisy.
        """
        given, _ = self.draw_shared(self.blocks(approximation, psi), psi, noise)
        if atoms := self.local.atoms(site, given):
            return atoms
        rows = (self.target.outline[site].shape or (1,))[0]
        draws = self.sample(approximation, psi, noise)[site].reshape(len(noise), 1, rows, -1)
        return draws, jnp.ones(draws.shape[:-1])
