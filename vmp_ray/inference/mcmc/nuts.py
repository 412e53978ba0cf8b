"""The reference: NumPyro's NUTS, nested for semi-modular inference.

One long chain samples stage one. For each kept draw of the shared sites, a short chain then
samples the local sites given it, and its last draw is kept. Every chain works in coordinates
standardised by its own Gaussian fit from a random start, and takes nothing from any flow.

NUTS does not cross between modes. If the local sites offer jumps that do, every transition comes
with one, and the short chains are made of them.
"""

from collections.abc import Callable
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
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.settings import INNER_WARMUP, NutsSettings
from vmp_ray.inference.start.gaussian import GaussianFitter
from vmp_ray.inference.start.newton import standard
from vmp_ray.inference.start.polynomial import Affine, affine_of

_MAX_DENSE_MASS = 50  # latents; the usual warm-up is too short to estimate a larger matrix
_INNER_BATCH = 250  # short chains side by side, which all wait for the slowest
_INNER_DEPTHS = 3, 5  # of their trees, in warm-up and after it; they are already standardised
_FIRST_STEP_SIZE = 0.3  # in standardised coordinates, and on the safe side
_WALL = 1e15  # a potential that no posterior draw has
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
        self._long = fast_jit(partial(_long_chain, target, jumps), static_argnums=0)
        self._constrain = fast_jit(jax.vmap(partial(_constrain, target), (None, None, 0, 0)))

        def short(steps: Array, scales: Standardiser, psi: Array, *rows: Array) -> Any:
            if jumps:
                return jax.lax.map(lambda row: _jump_chain(jumps, steps, scales, psi, *row), rows)
            return jax.vmap(partial(_short_chain, target, steps, scales, psi))(*rows)

        self._short = fast_jit(short)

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
            joint, divergences = self._long(settings, scales, psi, origins, seeds[-1])
            parents = np.asarray(joint)[:, : target.shared.size]
            halfway = final = parents[:, :0]
            if target.has_two_stages:
                short = partial(self._short, settings.inner_steps, scales, psi)
                halfway, final = in_chunks(short, _INNER_BATCH, parents, seeds[:-1])
            draws = in_chunks(partial(self._constrain, scales, psi), _INNER_BATCH, parents, final)
        return Chain(draws, int(divergences), count * settings.thin, halfway, final)


def _kernel(
    log_density: Callable[[Array], Array], origin: Array, seed: Array, **options: Any
) -> Any:
    def potential(position: Array) -> Array:
        # Far up an exponential wall, a dense kinetic energy can overflow to minus infinity, and
        # NUTS would accept the point and stick there. An infinite potential is always rejected.
        value = -log_density(position)
        return jnp.where(value < _WALL, value, jnp.inf)

    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        origin,
        step_size=_FIRST_STEP_SIZE,
        trajectory_length=None,
        rng_key=jax.random.key(seed),
        **options,
    )
    return state, transition


def _long_chain(
    target: Target,
    jumps: Jumps | None,
    settings: NutsSettings,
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
    state, transition = _kernel(
        log_density,
        origin,
        seed,
        num_warmup=settings.warmup,
        dense_mass=len(origin) <= _MAX_DENSE_MASS,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_depth,
    )

    def jumped(state: Any, jumps: Jumps) -> Any:
        parents, imputed = jnp.split(state.z, [target.shared.size])
        shared = scales.shared.forward(parents, parents[:0])
        key, own = jax.random.split(state.rng_key)
        joint = jnp.append(parents, jumps.jump(shared, imputed, psi, own))
        joint = jnp.where(target.is_cut(psi), state.z, joint)
        value, gradient = jax.value_and_grad(log_density)(joint)
        return state._replace(z=joint, potential_energy=-value, z_grad=-gradient, rng_key=key)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = transition(jumped(state, jumps) if jumps else state)
        return state, (state.z, state.diverging)

    kept = settings.draws_per_chain * settings.thin
    _, (draws, diverging) = jax.lax.scan(step, state, length=settings.warmup + kept)
    return draws[settings.warmup :: settings.thin], jnp.sum(diverging[settings.warmup :])


def _short_chain(
    target: Target, steps: Array, scales: Standardiser, psi: Array, parents: Array, seed: Array
) -> tuple[Array, Array]:
    shared = scales.shared.forward(parents, parents[:0])
    state, transition = _kernel(
        lambda local: target.stage_two(shared, scales.local.forward(local, parents), psi),
        jnp.zeros(target.local.size),
        seed,
        num_warmup=INNER_WARMUP,
        adapt_mass_matrix=False,
        max_tree_depth=_INNER_DEPTHS,
    )

    def step(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = transition(carry[0])
        return state, jnp.where(index < steps // 2, state.z, carry[1])

    state, halfway = jax.lax.fori_loop(0, steps, step, (state, state.z))
    return halfway, state.z


def _jump_chain(
    jumps: Jumps, steps: Array, scales: Standardiser, psi: Array, parents: Array, seed: Array
) -> tuple[Array, Array]:
    shared = scales.shared.forward(parents, parents[:0])
    return jumps.chain(shared, psi, steps, jax.random.key(seed))


def _constrain(
    target: Target, scales: Standardiser, psi: Array, parents: Array, local: Array
) -> dict[str, Array]:
    if target.has_two_stages:
        local = scales.local.forward(local, parents)
    return target.constrain(scales.shared.forward(parents, parents[:0]), local, psi)
