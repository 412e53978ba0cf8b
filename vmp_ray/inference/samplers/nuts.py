"""The reference: NumPyro's NUTS (Hoffman and Gelman 2014), nested for semi-modular inference.

One long chain samples stage one. For each kept draw of the shared sites, a short chain then
samples the local sites given it, and its last draw is kept. Every chain works in coordinates
standardised by its own Gaussian fit from a random start, and takes nothing from any flow.

NUTS does not cross between modes. If the local sites offer jumps that do, every transition comes
with one, and the short chains are made of them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc

from vmp_ray.errors import FitError
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.local.interface import Jumps, LocalSites
from vmp_ray.inference.model.cost import model_cost
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.budget import GRADIENT_COST, DrawBudget, fitting
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision
from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.preconditioner.gaussian import GaussianFitter
from vmp_ray.inference.preconditioner.newton import standard
from vmp_ray.inference.preconditioner.polynomial import Affine, affine_of
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.samplers.nested_hmc import (
    BATCH,
    FIRST_STEP_SIZE,
    moved,
    potential_of,
    short_chains,
)
from vmp_ray.inference.settings import NutsSettings
from vmp_ray.process.heartbeat import beat

_MAX_DENSE_MASS = 50  # latents; the usual warm-up is too short to estimate a larger matrix
# A cheap gradient is mostly overhead, so after its warm-up a chain goes on as several strands.
_STRAND_OPERATIONS, _MOST_STRANDS, _SHORTEST_STRAND = 2e4, 16, 250
_FEWEST_STRANDS = 4  # that repay compiling the kernel again
_ORIGINS = 4  # random starting points, of which a chain takes the most probable
# Chains start as far apart as NumPyro's do, and then further apart than their Gaussians' draws.
_GAUSSIAN_SPREAD, _ORIGIN_SPREAD = 2.0, 1.5


class Chain(NamedTuple):
    draws: Draws
    divergences: int
    transitions: int
    inner_halfway: np.ndarray  # (draws, local size), standardised: each short chain at half length
    inner_final: np.ndarray


class Standardiser(NamedTuple):
    shared: Affine
    imputed: Affine
    local: Affine


class Sampler:
    """Runs chains for one problem. Psi and seeds are traced, so each stage compiles once."""

    def __init__(self, problem: Problem, fitter: GaussianFitter, local: LocalSites) -> None:
        self._problem, self._fitter, self._local = problem, fitter, local
        target, jumps = problem.target, local.jumps
        sizes = target.shared.size, target.local.size, target.psi_size
        with precision(problem.x64):
            each = model_cost(target, target.stage_one, *sizes).operations
        self._gradient_seconds = GRADIENT_COST * each / ONE_SECOND
        self._strands = (
            1 if jumps else fitting(int(_STRAND_OPERATIONS), int(each) + 1, 1, _MOST_STRANDS)
        )
        self._long = DrawBudget(each).loop_jit(
            partial(_long_chain, target, jumps), static_argnums=(0, 1)
        )
        self._constrain = fast_jit(jax.vmap(partial(_constrain, target), (None, None, 0, 0)))
        self._short = fast_jit(partial(_jump_chains, jumps) if jumps else partial(_moved, target))

    def chain(self, psi: np.ndarray, settings: NutsSettings, seed: int) -> Chain:
        target, rng = self._problem.target, np.random.default_rng(seed)
        count = settings.draws_per_chain
        with precision(self._problem.x64):
            fits = self._fitter.fit(psi[None], seed, spread=_GAUSSIAN_SPREAD)
            if not fits.found[0]:
                raise FitError("NUTS found no starting point with a finite log density")
            plain = [standard(target.local.size)] * 2
            blocks = (
                fits.blocks
                if self._local.fitted_size == target.local.size
                else (fits.shared, *plain)
            )
            scales = Standardiser(*map(affine_of, blocks))
            seeds = rng.integers(2**31, size=count + 1, dtype=np.int32)
            size = target.shared.size + target.local.size
            origins = rng.uniform(-_ORIGIN_SPREAD, _ORIGIN_SPREAD, (_ORIGINS, size))
            strands = fitting(count * settings.thin, _SHORTEST_STRAND, 1, self._strands)
            strands = strands if strands >= _FEWEST_STRANDS else 1
            most = (settings.warmup + count * settings.thin) * 2**settings.max_depth
            beat(most * self._gradient_seconds)  # the chain is one compiled call
            joint, divergences = self._long(settings, strands, scales, psi, origins, seeds[-1])
            parents = np.asarray(joint)[:, : target.shared.size]
            beat()
            halfway = final = parents[:, :0]
            short, steps = partial(self._short, scales, psi), settings.inner_steps
            if self._local.jumps:
                halfway, final = in_chunks(partial(short, steps), BATCH, parents, seeds[:-1])
            elif target.has_two_stages:
                halfway, final = short_chains(short, parents, target.local.size, steps, rng)
            draws = in_chunks(partial(self._constrain, scales, psi), BATCH, parents, final)
        return Chain(draws, int(divergences), count * settings.thin, halfway, final)


def _long_chain(
    target: Target,
    jumps: Jumps | None,
    settings: NutsSettings,
    strands: int,
    scales: Standardiser,
    psi: Array,
    origins: Array,
    seed: Array,
) -> tuple[Array, Array]:
    def log_density(joint: Array) -> Array:
        parents, imputed = jnp.split(joint, [target.shared.size])
        values = [scales.shared.forward(parents, parents[:0])]
        if target.has_two_stages:
            values.append(scales.imputed.forward(imputed, parents))
        return target.stage_one_padded(jnp.concatenate(values), psi)

    origin = origins[jnp.nanargmax(jax.vmap(log_density)(origins))]
    initialise, transition = hmc(potential_of(log_density), algo="NUTS")
    state = initialise(
        origin,
        step_size=FIRST_STEP_SIZE,
        trajectory_length=None,
        rng_key=jax.random.key(seed),
        num_warmup=settings.warmup,
        dense_mass=len(origin) <= _MAX_DENSE_MASS,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_depth,
    )

    def jumped(state: Any, jumps: Jumps) -> Any:
        parents, imputed = jnp.split(state.z, [target.shared.size])
        shared = scales.shared.forward(parents, parents[:0])
        key, jump_key = jax.random.split(state.rng_key)
        joint = jnp.append(parents, jumps.jump(shared, imputed, psi, jump_key))
        joint = jnp.where(target.is_cut(psi), state.z, joint)
        value, gradient = jax.value_and_grad(log_density)(joint)
        return state._replace(z=joint, potential_energy=-value, z_grad=-gradient, rng_key=key)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = transition(jumped(state, jumps) if jumps else state)
        return state, (state.z, state.diverging)

    kept = -(-settings.draws_per_chain // strands) * settings.thin
    if strands == 1:
        _, passed = jax.lax.scan(step, state, length=settings.warmup + kept)
        draws, diverging = (part[settings.warmup :] for part in passed)
    else:
        state, _ = jax.lax.scan(step, state, length=settings.warmup)
        draws, diverging = jax.vmap(
            lambda key: jax.lax.scan(step, state._replace(rng_key=key), length=kept)[1]
        )(jax.random.split(state.rng_key, strands))
    thinned = draws.reshape(-1, len(origin))[:: settings.thin]
    return thinned[: settings.draws_per_chain], jnp.sum(diverging)


def _moved(
    target: Target, scales: Standardiser, psi: Array, lengths: Any, *rows: Array
) -> tuple[Array, Array]:
    def one(parents: Array, *chain: Array) -> tuple[Array, Array]:
        shared = scales.shared.forward(parents, parents[:0])

        def log_density(local: Array) -> Array:
            return target.stage_two(shared, scales.local.forward(local, parents), psi)

        return moved(log_density, lengths, *chain)

    return jax.vmap(one)(*rows)


def _jump_chains(
    jumps: Jumps, scales: Standardiser, psi: Array, steps: Array, *rows: Array
) -> tuple[Array, Array]:
    def one(row: tuple[Array, ...]) -> tuple[Array, Array]:
        parents, seed = row
        shared = scales.shared.forward(parents, parents[:0])
        return jumps.chain(shared, psi, steps, jax.random.key(seed))

    return jax.lax.map(one, rows)


def _constrain(
    target: Target, scales: Standardiser, psi: Array, parents: Array, local: Array
) -> dict[str, Array]:
    if target.has_two_stages:
        local = scales.local.forward(local, parents)
    return target.constrain(scales.shared.forward(parents, parents[:0]), local, psi)
