"""The variational family: q(shared) q(imputed | shared) q(local | shared), all given psi.

"Imputed" is stage one's copy of the local sites, and "local" is stage two's. A block maps noise
through its flow to standardised values, and through its start to unconstrained ones. Every
function here takes one psi and a batch of draws.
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

from vmp_ray.inference.flows import Flow
from vmp_ray.inference.polynomial import Affine, basis
from vmp_ray.inference.settings import FlowSettings
from vmp_ray.inference.start import Start
from vmp_ray.inference.target import Target

Weights = dict[str, Any]  # Flax parameters by block


class Approximation(NamedTuple):
    """All that is fitted."""

    weights: Weights
    start: Start


class Block(NamedTuple):
    """One factor of the family at one psi."""

    flow: Flow
    weights: Any
    features: Array
    start: Affine

    def push(self, noise: Array, parents: Array) -> tuple[Array, Array]:
        """Standardised draws, and the log density of their unconstrained values."""
        standardised, log_det = self._apply(noise, parents, inverse=False)
        return standardised, _log_normal(noise) - log_det - self.start.log_det

    def log_density(self, standardised: Array, parents: Array) -> Array:
        noise, log_det = self._apply(standardised, parents, inverse=True)
        return _log_normal(noise) + log_det - self.start.log_det

    def _apply(self, value: Array, parents: Array, *, inverse: bool) -> Any:
        inputs = (x.astype(jnp.float32) for x in (value, parents, self.features))
        return self.flow.apply({"params": self.weights}, *inputs, inverse=inverse)


def _log_normal(noise: Array) -> Array:
    return -0.5 * jnp.sum(noise**2 + math.log(2 * math.pi), axis=-1)


@dataclass(frozen=True)
class Family:
    target: Target
    settings: FlowSettings

    @property
    def size(self) -> int:
        return self.target.shared.size + self.target.local.size

    @property
    def flows(self) -> dict[str, Flow]:
        flows = {"shared": Flow(self.settings, self.target.shared.sizes)}
        if self.target.has_two_stages:
            flows["imputed"] = flows["local"] = Flow(self.settings, self.target.local.sizes)
        return flows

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

        def shapes(name: str, flow: Flow) -> Any:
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
        return {
            name: Block(flow, weights[name], features, getattr(start, name).at(terms))
            for name, flow in self.flows.items()
        }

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

    def draw(self, approximation: Approximation, psi: Array, noise: Array) -> tuple[Array, Array]:
        """Unconstrained draws of the shared sites and of stage two's local sites."""
        blocks = self.blocks(approximation, psi)
        shared_noise, local_noise = jnp.split(noise, [self.target.shared.size], axis=-1)
        parents, _ = blocks["shared"].push(shared_noise, noise[:, :0])
        shared = blocks["shared"].start.forward(parents, noise[:, :0])
        if not self.target.has_two_stages:
            return shared, shared[:, :0]
        local, _ = blocks["local"].push(local_noise, parents)
        return shared, blocks["local"].start.forward(local, parents)

    def sample(self, approximation: Approximation, psi: Array, noise: Array) -> dict[str, Array]:
        """Draws of every latent and deterministic site."""
        shared, local = self.draw(approximation, psi, noise)
        return jax.vmap(self.target.constrain, (0, 0, None))(shared, local, psi)
