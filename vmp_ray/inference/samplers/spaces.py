"""The spaces in which HMC corrects a flow: NeuTra, Metropolis within Gibbs, and mode jumping.

In a flow's noise, the posterior is a standard normal wherever the flow is right (Hoffman et al.
2019). Where it has several modes, each mode's Gaussian takes the flow's place.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmp_ray.inference.approximation.family import Family
from vmp_ray.inference.approximation.objective import stage_one_log_weights, stage_two_log_weights
from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.numerics.budget import FLOW_OPERATIONS, GRADIENT_COST
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.modes import Mixture
from vmp_ray.inference.preconditioner.polynomial import Affine, affine_of
from vmp_ray.inference.samplers.hmc import Space, move_chains

_EVEN_SHARE = 0.2  # of the jumps, which go to any mode alike, in case its Gaussian understates it


class Kernel(NamedTuple):
    """`move_chains` in one space. Its costs are in gradients of the density that the flow fits."""

    move: Callable[..., Any]
    leapfrog_cost: float = 1.0
    jump_cost: float = 0.0


class ModeContext(NamedTuple):
    psi: np.ndarray
    maps: Affine  # a first axis counts the modes
    log_shares: np.ndarray
    proposed: np.ndarray  # the share of the jumps that go to each

    @classmethod
    def of(cls, mixture: Mixture, psi: np.ndarray) -> "ModeContext":
        fits, shares = mixture.fits, mixture.shares
        maps = (affine_of(fits.take(np.array([index]))) for index in range(len(shares)))
        proposed = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
        return cls(psi, jax.tree.map(lambda *x: np.stack(x), *maps), np.log(shares), proposed)


class Kernels:
    """The kernels for any fit in one family. Each is compiled when it is first used."""

    def __init__(self, family: Family) -> None:
        self.stage_one = _kernel(family, Space(partial(_stage_one, family)))
        self.stage_two = _kernel(family, Space(partial(_stage_two, family)))
        self.alternates = bool(family.local.jumps) and family.budget.is_costly
        self.alternating = cache(partial(_alternating, family))
        self.across_modes = cache(partial(_across_modes, family))
        self.jumps = family.budget.jit(partial(_jump_chains, family))


def _kernel(family: Family, space: Space, *costs: float) -> Kernel:
    return Kernel(family.budget.jit(partial(move_chains, space)), *costs)


def _stage_one(family: Family, context: Any, noise: Array, _: Array) -> tuple[Array, Array]:
    """The context is an approximation and psi."""
    approximation, psi = context
    shared, log_weights = stage_one_log_weights(family, approximation, psi, noise)
    return log_weights - jnp.sum(noise**2, axis=-1) / 2, shared


def _stage_two(family: Family, context: Any, noise: Array, shared: Array) -> tuple[Array, Array]:
    whole = jnp.pad(noise, [(0, 0), (shared.shape[1], 0)])
    approximation, psi = context
    local, log_weights = stage_two_log_weights(family, approximation, psi, shared, whole)
    return log_weights - jnp.sum(noise**2, axis=-1) / 2, local


def _alternating(family: Family) -> Kernel:
    """Stage one, with the imputed sites as labels. A leapfrog step then needs no quadrature."""
    target, budget, jumps = family.target, family.budget, family.local.jumps
    assert jumps

    def log_density(context: Any, noise: Array, imputed: Array) -> tuple[Array, Array]:
        approximation, psi = context
        drawn = family.shared_draws(approximation, psi, noise)
        density = budget.map(lambda x, y: target.stage_one(x, y, psi))(drawn.values, imputed)
        return density - drawn.log_q - jnp.sum(noise**2, axis=-1) / 2, drawn.values

    def propose(context: Any, key: Array, shared: Array, imputed: Array) -> Array:
        jump = budget.map(lambda x, y, row_key: jumps.jump(x, y, context[1], row_key))
        return jump(shared, imputed, jax.random.split(key, len(shared))).astype(imputed.dtype)

    sizes = target.shared.size, target.local.size, target.psi_size
    plain = FLOW_OPERATIONS * family.size + model_cost(target, target.stage_one, *sizes).operations
    leapfrog_cost = plain / family.scoring_operations
    jump_cost = leapfrog_cost + budget.drawing / (GRADIENT_COST * family.scoring_operations)
    return _kernel(family, Space(log_density, propose, is_gibbs=True), leapfrog_cost, jump_cost)


def _across_modes(family: Family, fitter: GaussianFitter) -> Kernel:
    """A label is a mode, and a jump keeps the position in that mode's own sds.

    Each point's density is divided among the modes, as their Gaussians would claim it. Summed over
    labels it is the posterior, however poor those Gaussians are (Pompe et al. 2020).
    """

    def log_density(modes: ModeContext, noise: Array, labels: Array) -> tuple[Array, Array]:
        chains, parents = jnp.arange(len(noise)), noise[:, :0]
        joint = jax.vmap(lambda affine: affine.forward(noise, parents))(modes.maps)[labels, chains]
        scores = jax.vmap(lambda affine: affine.inverse(joint, parents))(modes.maps)
        claims = (modes.log_shares - modes.maps.log_det)[:, None] - jnp.sum(scores**2, -1) / 2
        density = family.budget.map_model(lambda x: fitter.density(x, jnp.asarray(modes.psi)))(
            joint
        )
        density += jax.nn.log_softmax(claims, axis=0)[labels, chains]
        # Dividing by the proposal's share makes the plain Metropolis ratio right for a jump.
        density += (modes.maps.log_det - jnp.log(modes.proposed))[labels]
        return density, joint[:, : fitter.shared_size]

    def propose(modes: ModeContext, key: Array, _: Array, labels: Array) -> Array:
        chances = jnp.log(modes.proposed)
        return jax.random.categorical(key, chances, shape=labels.shape).astype(labels.dtype)

    return _kernel(family, Space(log_density, propose))


def _jump_chains(family: Family, psi: Array, steps: Array, shared: Array, seeds: Array) -> Any:
    jumps = family.local.jumps
    assert jumps
    return jax.lax.map(
        lambda row: jumps.chain(row[0], psi, steps, jax.random.key(row[1])), (shared, seeds)
    )
