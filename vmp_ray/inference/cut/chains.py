"""A few short chains for each upstream row, judged together, and run again until they mix."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.errors import FitError
from vmp_ray.inference import verdicts
from vmp_ray.inference.draws.scalars import evenly_spaced
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.preconditioner.gaussian import MAX_DENSE_SIZE
from vmp_ray.inference.preconditioner.newton import Gaussians
from vmp_ray.inference.samplers.allowance import Allowance
from vmp_ray.inference.samplers.batched import MOST_EFFORT, Chains
from vmp_ray.inference.samplers.independence import independent_chains
from vmp_ray.inference.simulation import runs
from vmp_ray.inference.simulation.programs import CHAINS, Fits, Programs

LEAST_STATES = 8  # of each chain. Fewer could not show its autocorrelation.
_PILOTS = 4  # rows whose Gaussians start from random points. The others start from theirs.
_MANY_ROWS, _FEW_CHAINS = 256, 2
_PROPOSING = -1  # the effort at which the independence sampler stands in for HMC
_LEAST_PROPOSALS = 64  # for each row
_WARM_UP = 12  # moves, at the least effort
_VALUES, _ROWS = 2**23, (16, 2048)  # in one block of rows, and the limits on its rows
_PILOT_STEPS, _ROW_STEPS = 500, 8  # roughly, of Newton's method: all the pilots', and one row's
_NEXT_EFFORT = 3  # times the last one's cost


class RowRun(NamedTuple):
    values: np.ndarray  # (rows, draws, d)
    inflation: float  # draws for each effective draw, of the slowest value
    problems: list[str]


class _Block(NamedTuple):
    values: np.ndarray
    between: np.ndarray  # (rows, 2 d): the variance of the chains' means, over that of the draws
    divergent: np.ndarray  # (rows,)
    is_usable: np.ndarray


def chains_for(rows: int) -> int:
    return CHAINS if rows <= _MANY_ROWS else _FEW_CHAINS


def fits_at(programs: Programs, psi: np.ndarray, rows: np.ndarray) -> Fits:
    return programs.fits([rows], np.zeros(len(rows), int))._replace(
        psi=np.tile(psi, (len(rows), 1))
    )


def in_blocks(rows: np.ndarray, size: int, draws: int) -> list[np.ndarray]:
    each = size * (draws + (8 * size if size <= MAX_DENSE_SIZE else 4 * CHAINS))
    return np.array_split(rows, -(-len(rows) // fitting(_VALUES, each, *_ROWS)))


def pilot_modes(
    programs: Programs, psi: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> Gaussians:
    """Those of a few rows. A mode that holds mass in one row is then tried in all of them."""
    pilots, size = rows[evenly_spaced(len(rows), _PILOTS)], programs.target.shared.size
    guesses = [runs.first_gaussians(size, rng) for _ in pilots]
    if not (found := runs.modes_of(programs, fits_at(programs, psi, pilots), guesses)):
        return guesses[0]
    modes = runs.joined(found.values())
    same_row = fits_at(programs, psi, np.full(len(modes.loc), pilots[min(found)]))
    modes, elbos = runs.improved(programs, same_row, modes)
    kept = list[int]()
    for number in np.argsort(-elbos)[: np.isfinite(elbos).sum()]:
        gaps = np.abs(modes.loc[kept] - modes.loc[number]) > modes.marginal_sd[kept]
        if gaps.any(axis=1).all():
            kept.append(number)
    return modes.take(np.array(kept, int))


def row_modes(
    programs: Programs, fits: Fits, guesses: Gaussians, rng: np.random.Generator
) -> list[Gaussians]:
    """A row whose density is not finite near the guesses starts afresh, and else keeps them."""
    count = len(fits.psi)
    found = runs.modes_of(programs, fits, [guesses] * count)
    if lost := [number for number in range(count) if number not in found]:
        fresh = [runs.first_gaussians(guesses.loc.shape[1], rng) for _ in lost]
        again = runs.modes_of(programs, fits.take(np.array(lost)), fresh)
        found |= {lost[number]: modes for number, modes in again.items()}
    return [found.get(number, guesses) for number in range(count)]


def row_chains(
    programs: Programs,
    psi: np.ndarray,
    rows: np.ndarray,
    states: int,
    allowance: Allowance,
    rng: np.random.Generator,
) -> RowRun:
    guesses, chains = pilot_modes(programs, psi, rows, rng), chains_for(len(rows))
    blocks = in_blocks(rows, programs.target.shared.size, states * chains)
    each_step = len(runs.newton_noise(programs.target.shared.size))
    allowance.spend(_PILOT_STEPS * each_step)
    effort = _PROPOSING if len(guesses.loc) == 1 else 0
    while True:
        before = allowance.left
        allowance.spend(_ROW_STEPS * each_step * len(rows) * len(guesses.loc))
        run = partial(_block, programs, guesses, (states, chains), effort, allowance, rng)
        parts = [run(fits_at(programs, psi, block)) for block in blocks]
        if effort == _PROPOSING and not all(parts):
            effort = 0
            continue
        found = _judged(rows, states, list(filter(None, parts)))
        is_spent = effort >= 0 and _NEXT_EFFORT * (before - allowance.left) > allowance.left
        if effort == MOST_EFFORT or is_spent:
            return found
        if not found.problems and found.inflation <= verdicts.ROW_INFLATION:
            return found
        effort += 1


@np.errstate(all="ignore")
def _block(
    programs: Programs,
    guesses: Gaussians,
    shape: tuple[int, int],
    effort: int,
    allowance: Allowance,
    rng: np.random.Generator,
    fits: Fits,
) -> _Block | None:
    """None if some row's proposals are unsound. To redo only those would thin every tail."""
    states, count = shape
    fits, best, starts = runs.begun(programs, fits, row_modes(programs, fits, guesses, rng), rng)
    centre = best.loc[:, None]

    def score(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        allowance.spend(points[..., 0].size)
        return programs.stage_one(fits, points)

    if effort == _PROPOSING:
        moves = CHAINS * -(-max(states * count, _LEAST_PROPOSALS) // CHAINS) // count
        values, is_sound = independent_chains(score, centre, best.factor, (moves, count), rng)
        if not is_sound.all():
            return None
        return _summarised(values[:, -states:], np.zeros(len(values)), is_sound)
    first = runs.whitened(best.factor, starts[:, :: CHAINS // count] - centre)
    chains = Chains(score, centre, best.factor, first, effort, rng)
    chains.tune(_WARM_UP * (1 + effort))
    return _summarised(*chains.advance(states, 1 + effort), np.all(chains.is_usable, axis=1))


def _summarised(values: np.ndarray, divergent: np.ndarray, is_usable: Any) -> _Block:
    """From (rows, states, chains, d) values."""
    centred = values - values.mean(axis=(1, 2), keepdims=True)
    judged = np.concatenate([centred, np.abs(centred)], axis=-1)
    between = judged.mean(axis=1).var(axis=1, ddof=1) / judged.var(axis=(1, 2))
    draws = values.reshape(len(values), -1, values.shape[-1])
    return _Block(draws, np.nan_to_num(between, nan=1), divergent, is_usable)


def _judged(rows: np.ndarray, states: int, blocks: Sequence[_Block]) -> RowRun:
    """One row's chains are too short to judge, but the mean over rows of their spread is sharp."""
    values, between, divergent, is_usable = map(np.concatenate, zip(*blocks, strict=True))
    inflation = max(states * float(between.mean(axis=0).max()), 1)
    problems = verdicts.row_chain_problems(inflation, states, float(divergent.mean()))
    if len(lost := rows[~is_usable]):
        more = f" and {len(lost) - 1} more" if lost[1:].size else ""
        raise FitError(
            f"{runs.NO_START} in upstream row {lost[0]}{more}. No row may be dropped, so look for "
            "values there that make the data impossible"
        )
    return RowRun(values, inflation, problems)
