"""The variational family: q(shared) q(imputed | shared) q(local | shared), all given psi.

"Imputed" is stage one's copy of the local sites, and "local" is stage two's. A block maps noise
through its flow to standardised values, and through its start to unconstrained ones. With a
grid, only the shared block has a flow. Every function here takes one psi and a batch of draws.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

from vmp_ray.inference.flows.coupling import Flow
from vmp_ray.inference.flows.structured import StructuredFlow
from vmp_ray.inference.model.sites import Layout
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import FLOW_WORK, Effort
from vmp_ray.inference.numerics.operations import work_of
from vmp_ray.inference.quadrature.grid import Grid
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.start.design import Start
from vmp_ray.inference.start.polynomial import Affine, basis

Weights = dict[str, Any]  # Flax parameters by block


class Approximation(NamedTuple):
    """All that is fitted."""

    weights: Weights
    start: Start


class Block(NamedTuple):
    """One factor of the family at one psi."""

    flow: Flow | StructuredFlow
    weights: Any
    features: Array
    start: Affine
    centre: Any = 0.0  # of the parents, as the flow sees them

    def push(self, noise: Array, parents: Array) -> tuple[Array, Array]:
        """Standardised draws, and the log density of their unconstrained values."""
        standardised, log_det = self._apply(noise, parents, inverse=False)
        return standardised, _log_normal(noise) - log_det - self.start.log_det

    def log_density(self, standardised: Array, parents: Array) -> Array:
        noise, log_det = self._apply(standardised, parents, inverse=True)
        return _log_normal(noise) + log_det - self.start.log_det

    def _apply(self, value: Array, parents: Array, *, inverse: bool) -> Any:
        inputs = (x.astype(jnp.float32) for x in (value, parents - self.centre, self.features))
        return self.flow.apply({"params": self.weights}, *inputs, inverse=inverse)


def _log_normal(noise: Array) -> Array:
    return -0.5 * jnp.sum(noise**2 + math.log(2 * math.pi), axis=-1)


@dataclass(frozen=True)
class Family:
    target: Target
    settings: FlowSettings
    grid: Grid | None = None

    @property
    def size(self) -> int:
        return self.target.shared.size + self.target.local.size

    @property
    def has_local_flows(self) -> bool:
        return self.target.has_two_stages and not self.grid

    @property
    def flows(self) -> dict[str, Flow | StructuredFlow]:
        flows = {"shared": self._flow(self.target.shared)}
        if self.has_local_flows:
            flows["imputed"] = flows["local"] = self._flow(self.target.local)
        return flows

    def _flow(self, layout: Layout) -> Flow | StructuredFlow:
        if self.settings.family == "structured":
            return StructuredFlow(self.settings, tuple(layout.shapes.values()))
        return Flow(self.settings, layout.sizes)

    @cached_property
    def effort(self) -> Effort:
        target, grid = self.target, self.grid
        shared, local, psi = target.shared.size, target.local.size, target.psi_size
        flow = FLOW_WORK * self.size * (self.settings.family == "structured")
        if grid:
            density = work_of(grid.stage_one, shared, psi, local)
            return Effort(flow + density, flow + work_of(grid.draw, shared, psi, local))
        return (
            Effort(flow + work_of(target.stage_one, shared, local, psi), flow) if flow else Effort()
        )

    def initial_weights(self, seed: int) -> Weights:
        """Random hidden layers and zero outputs, drawn in NumPy, which needs no compilation."""
        rng = np.random.default_rng(seed)

        def draw(path: Any, leaf: Any) -> np.ndarray:
            names = [entry.key for entry in path]
            is_random = names[-1] == "kernel" and any(name.startswith("Hidden") for name in names)
            scale = leaf.shape[0] ** -0.5 if is_random and leaf.size else 0.0
            return (scale * rng.standard_normal(leaf.shape)).astype(np.float32)

        return jax.tree.map_with_path(draw, self.weight_shapes)

    @cached_property
    def weight_shapes(self) -> Weights:
        folds = self.target.folds
        feature_count = 2 * len(self.target.amortised) + (folds.count if folds else 0)

        def shapes(name: str, flow: Flow | StructuredFlow) -> Any:
            parents = 0 if name == "shared" else self.target.shared.size
            sizes = (1, flow.size), (1, parents), (feature_count,)
            inputs = (jax.ShapeDtypeStruct(size, jnp.float32) for size in sizes)
            return jax.eval_shape(lambda *x: flow.init(jax.random.key(0), *x), *inputs)["params"]

        return {name: shapes(name, flow) for name, flow in self.flows.items()}

    def blocks(self, approximation: Approximation, psi: Array) -> dict[str, Block]:
        weights, start = approximation
        features = start.warp.features(psi[: len(self.target.amortised)])
        terms = basis(features)
        if folds := self.target.folds:
            fold = psi[-1].astype(int)
            start = Start(start.warp, *jax.tree.map(lambda x: jnp.asarray(x)[fold], start[1:]))
            features = jnp.append(features, jax.nn.one_hot(fold, folds.count))
        blocks = {
            name: Block(flow, weights[name], features, getattr(start, name).at(terms))
            for name, flow in self.flows.items()
        }
        if self.has_local_flows and self.settings.family == "structured":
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
        cube = stats.qmc.LatinHypercube(self.size, seed=0).random(count)
        return special.ndtri(cube).astype(np.float32)

    def adopted(self, weights: Weights) -> Weights:
        """Another fit's weights. Inputs that it lacked, the folds, start with no effect."""

        def pad(leaf: np.ndarray, wanted: Any) -> np.ndarray:
            return np.pad(leaf, [(0, n - m) for n, m in zip(wanted.shape, leaf.shape, strict=True)])

        return jax.tree.map(pad, weights, self.weight_shapes)

    def draw_shared(self, blocks: dict[str, Block], noise: Array) -> tuple[Array, Array]:
        """Standardised draws of the shared sites, and unconstrained ones."""
        parents, _ = blocks["shared"].push(noise[:, : self.target.shared.size], noise[:, :0])
        return parents, blocks["shared"].start.forward(parents, noise[:, :0])

    def draw(self, approximation: Approximation, psi: Array, noise: Array) -> tuple[Array, Array]:
        """Unconstrained draws of the shared sites and of stage two's local sites."""
        blocks = self.blocks(approximation, psi)
        parents, shared = self.draw_shared(blocks, noise)
        local_noise = noise[:, self.target.shared.size :]
        if grid := self.grid:
            return shared, self.effort.map(lambda x, z: grid.draw(x, psi, z))(shared, local_noise)
        if not self.target.has_two_stages:
            return shared, shared[:, :0]
        local, _ = blocks["local"].push(local_noise, parents)
        return shared, blocks["local"].start.forward(local, parents)

    def sample(
        self,
        approximation: Approximation,
        psi: Array,
        noise: Array,
        sites: tuple[str, ...] | None = None,
    ) -> dict[str, Array]:
        """Draws of the given latent and deterministic sites, or of them all."""
        shared, local = self.draw(approximation, psi, noise)
        draws = jax.vmap(self.target.constrain, (0, 0, None))(shared, local, psi)
        return {site: draws[site] for site in sites or draws}

    def atoms(
        self, site: str, approximation: Approximation, psi: Array, noise: Array
    ) -> tuple[Array, Array]:
        """A site's rows as (draws, atoms, rows, values), with (draws, atoms, rows) weights.

        An atom is a draw, unless the site is on a grid: then it is a cell, which is less noisy.
        """
        grid, target = self.grid, self.target
        rows = (target.outline[site].shape or (1,))[0]
        if not grid or site not in target.local_sites:
            draws = self.sample(approximation, psi, noise)[site].reshape(len(noise), 1, rows, -1)
            return draws, jnp.ones(draws.shape[:-1])

        def weighted(shared: Array) -> tuple[Array, Array]:
            cells = grid.cells(shared, psi, tempered=False)
            locals_ = jax.vmap(grid.plate.as_vector)(cells.centres)
            values = jax.vmap(lambda local: target.constrain(shared, local, psi)[site])(locals_)
            return values.reshape(*cells.mass.shape, -1), cells.mass

        return self.effort.map(weighted)(
            self.draw_shared(self.blocks(approximation, psi), noise)[1]
        )
