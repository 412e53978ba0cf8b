"""The reference: NumPyro's NUTS, nested for semi-modular inference.

One long chain samples stage one. For each kept draw of the shared sites, a short chain then
samples the local sites given it, and its last draw is kept. Every chain works in coordinates
standardised by its own Gaussian fit from a random start, and takes nothing from any flow.

NUTS does not cross between modes. If the local sites have a grid, every transition is followed by
a Metropolis jump of each element to a draw from it, and the short chains are made of such jumps.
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
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks
from vmp_ray.inference.problem import Problem, precision
from vmp_ray.inference.quadrature.grid import Cells, Grid
from vmp_ray.inference.settings import INNER_WARMUP, NutsSettings
from vmp_ray.inference.start.gaussian import GaussianFitter, standard
from vmp_ray.inference.start.polynomial import Affine, affine_of

_MAX_DENSE_MASS = 50
_INNER_BATCH = 250
_WALL = 1e15
_ORIGINS = 4  # random starting points, of which a chain takes the most probable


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

    def __init__(self, problem: Problem, fitter: GaussianFitter, grid: Grid | None) -> None:
        self._problem, self._fitter, self._grid = problem, fitter, grid
        target = problem.target
        self._long = fast_jit(partial(_long_chain, target, grid), static_argnums=0)
        self._constrain = fast_jit(jax.vmap(partial(_constrain, target), (None, None, 0, 0)))

        def short(steps: Array, scales: Standardiser, psi: Array, *rows: Array) -> Any:
            if grid:
                return jax.lax.map(lambda row: _jump_chain(grid, steps, scales, psi, *row), rows)
            return jax.vmap(partial(_short_chain, target, steps, scales, psi))(*rows)

        self._short = fast_jit(short)

    def chain(self, psi: np.ndarray, settings: NutsSettings, seed: int) -> Chain:
        target, rng = self._problem.target, np.random.default_rng(seed)
        count = settings.draws_per_chain
        with precision(self._problem.x64):
            fits = self._fitter.fit(psi[None], seed, spread=2.0)
            if not fits.found[0]:
                raise FitError("NUTS found no starting point with a finite log density")
            plain = [standard(target.local.size)] * 2
            blocks = (fits.shared, *plain) if self._grid else fits[:3]
            scales = Standardiser(*map(affine_of, blocks))
            seeds = rng.integers(2**31, size=count + 1, dtype=np.int32)
            origins = rng.uniform(-1.5, 1.5, (_ORIGINS, target.shared.size + target.local.size))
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
    state = initialise(origin, trajectory_length=None, rng_key=jax.random.key(seed), **options)
    return state, transition


def _long_chain(
    target: Target,
    grid: Grid | None,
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
        step_size=0.3,
        dense_mass=len(origin) <= _MAX_DENSE_MASS,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_depth,
    )

    def jumped(state: Any, grid: Grid) -> Any:
        parents, imputed = jnp.split(state.z, [target.shared.size])
        shared = scales.shared.forward(parents, parents[:0])
        cells = grid.cells(shared, psi, tempered=True)
        key, own = jax.random.split(state.rng_key)
        values = _jump(
            grid, cells, shared, grid.plate.from_vector(imputed), psi, own, tempered=True
        )
        joint = jnp.append(parents, grid.plate.as_vector(values))
        joint = jnp.where(target.is_cut(psi), state.z, joint)
        value, gradient = jax.value_and_grad(log_density)(joint)
        return state._replace(z=joint, potential_energy=-value, z_grad=-gradient, rng_key=key)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = transition(jumped(state, grid) if grid else state)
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
        step_size=0.3,
        adapt_mass_matrix=False,
        max_tree_depth=(3, 5),
    )

    def step(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = transition(carry[0])
        return state, jnp.where(index < steps // 2, state.z, carry[1])

    state, halfway = jax.lax.fori_loop(0, steps, step, (state, state.z))
    return halfway, state.z


def _jump(
    grid: Grid,
    cells: Cells,
    shared: Array,
    values: Array,
    psi: Array,
    key: Array,
    *,
    tempered: bool,
) -> Array:
    """An independence Metropolis step for each element, which corrects the grid's roughness."""
    noise_key, accept_key = jax.random.split(key)
    proposed = cells.draw(jax.random.normal(noise_key, values.shape))
    new, old = (
        grid.log_weights(cells, shared, x, psi, tempered=tempered) for x in (proposed, values)
    )
    accepted = old - new < jax.random.exponential(accept_key, new.shape)
    return jnp.where(accepted[:, None], proposed, values)


def _jump_chain(
    grid: Grid, steps: Array, scales: Standardiser, psi: Array, parents: Array, seed: Array
) -> tuple[Array, Array]:
    shared, plate = scales.shared.forward(parents, parents[:0]), grid.plate
    cells, key = grid.cells(shared, psi, tempered=False), jax.random.key(seed)

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.random.fold_in(key, index)
        values = _jump(grid, cells, shared, carry[1], psi, own, tempered=False)
        return jnp.where(index < steps // 2, values, carry[0]), values

    first = cells.draw(
        jax.random.normal(jax.random.fold_in(key, steps), (plate.count, plate.width))
    )
    halfway, final = jax.lax.fori_loop(0, steps, step, (first, first))
    return plate.as_vector(halfway), plate.as_vector(final)


def _constrain(
    target: Target, scales: Standardiser, psi: Array, parents: Array, local: Array
) -> dict[str, Array]:
    if target.has_two_stages:
        local = scales.local.forward(local, parents)
    return target.constrain(scales.shared.forward(parents, parents[:0]), local, psi)
