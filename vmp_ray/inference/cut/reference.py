"""The nested reference of a cut: for each draw an upstream row, and a short chain of its own.

The chains are those of `nested_hmc`, in the coordinates of each row's Gaussian. They use no pool.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vmp_ray.inference.cut.chains import fits_at, in_blocks, pilot_modes, row_modes
from vmp_ray.inference.cut.posterior import RowPrograms
from vmp_ray.inference.model.upstream import ROW
from vmp_ray.inference.numerics.compiling import fast_jit, in_chunks, precision
from vmp_ray.inference.problem import Problem
from vmp_ray.inference.samplers.batched import times
from vmp_ray.inference.samplers.centring import Rest
from vmp_ray.inference.samplers.nested_hmc import BATCH, moved, short_chains
from vmp_ray.inference.samplers.nuts import Chain
from vmp_ray.inference.settings import NutsSettings
from vmp_ray.inference.simulation.runs import begun


class _Standardiser(NamedTuple):
    """Of one row, or of each along a first axis."""

    row: Any
    rest: Rest
    loc: Any
    factor: Any


class RowSampler:
    def __init__(self, problem: Problem, programs: RowPrograms) -> None:
        self._problem, self._programs = problem, programs
        self._moved = fast_jit(jax.vmap(self._move, (None, None, 0, 0, 0, 0)))
        self._values = fast_jit(jax.vmap(lambda *x: self._density(*x)[1], (None, 0, 0)))

    def _density(self, psi: Array, own: _Standardiser, position: Any) -> Any:
        point = own.loc + times(own.factor[None], position[None, None])[0, 0]
        return self._programs.batched.density(
            self._problem.target.at_row(own.row), psi, own.rest, point
        )

    def _move(self, psi: Array, lengths: Any, own: _Standardiser, *chain: Array) -> Any:
        return moved(lambda position: self._density(psi, own, position)[0], lengths, *chain)

    def _standardisers(self, psi: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> Any:
        batched, parts = self._programs.batched, []
        guesses = pilot_modes(batched, psi, rows, rng)
        for block in in_blocks(rows, self._problem.target.shared.size, 0):
            fits = fits_at(batched, psi, block)
            fits, best, _ = begun(batched, fits, row_modes(batched, fits, guesses, rng), rng)
            parts.append(_Standardiser(block, fits.rest, best.loc, best.factor))
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def chain(self, psi: np.ndarray, settings: NutsSettings, seed: int) -> Chain:
        """Its draws have their rows, but no upstream values."""
        target, upstream, rng = (
            self._problem.target,
            self._programs.upstream,
            np.random.default_rng(seed),
        )
        order = np.resize(rng.permutation(upstream.count), settings.draws_per_chain)
        rows, owners = np.unique(order, return_inverse=True)
        with precision(self._problem.x64):
            of_rows = self._standardisers(psi, rows, rng)

            def of(some: np.ndarray) -> _Standardiser:
                return jax.tree.map(lambda x: x[some], of_rows)

            def move(lengths: Any, some: np.ndarray, *chains: np.ndarray) -> Any:
                return self._moved(psi, lengths, of(some), *chains)

            halfway, final = short_chains(
                move, owners, target.shared.size, settings.inner_steps, rng
            )
            values = in_chunks(lambda some, x: self._values(psi, of(some), x), BATCH, owners, final)
        sites = [site for site in target.outline.reported if site not in upstream.reported]
        draws = self._programs.constrain(psi, np.column_stack([values, order]), [*sites, ROW])
        return Chain(draws, 0, len(order), halfway, final)
