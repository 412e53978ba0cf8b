"""Brief runs of chains for many fits at once. One that does not mix is redone with more effort.

No run knows the truth that its data came from. It starts from Gaussians that are fitted from six
random points, so that a second mode has a chance to show. If they fit well, they propose its
draws, and otherwise they standardise the posterior for HMC.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmp_ray.inference import verdicts
from vmp_ray.inference.preconditioner.gaussian import MAX_DENSE_SIZE
from vmp_ray.inference.preconditioner.newton import Gaussians, balanced_noise, improve
from vmp_ray.inference.samplers.batched import MOST_EFFORT, Chains, mixing, times
from vmp_ray.inference.samplers.convergence import doubling_problems
from vmp_ray.inference.samplers.independence import independent_chains
from vmp_ray.inference.simulation.programs import CHAINS, DRAWS, Fits, Programs

_KEPT = DRAWS // CHAINS
_WARM_UP, _SPACING = 12, 2  # moves of each chain at first, and between those that are kept
_SHORT = 8  # moves in each half of a chain of stage two
_NEWTON_STEPS = 40  # at each level of effort
_FIRST_SD = 0.05  # of the first Gaussians
_ORIGINS = 0.5, 2.0, 2.0  # how far from 0 they may lie
NO_START = "no starting point had a finite density"


class Run(NamedTuple):
    values: np.ndarray  # (DRAWS, d), of stage one or of stage two
    problem: str = ""
    inflation: float = 1.0  # draws for each effective draw
    effort: int = 0
    gaussians: Gaussians | None = None  # from which a run at a nearby value can start


def newton_noise(size: int) -> np.ndarray:
    """Enough to tell a Gaussian's correlations, unless it is too large to have any."""
    is_dense = size <= MAX_DENSE_SIZE
    rows = -(-(2 * size + size // 2) // CHAINS) if is_dense else 1
    return balanced_noise(np.random.default_rng(0), rows * CHAINS // 2, size, whiten=is_dense)


def _independent(loc: np.ndarray, sd: Any, parents: int = 0) -> Gaussians:
    size, sd = loc.shape[1], np.broadcast_to(sd, loc.shape)
    factor = sd[:, None, None] * np.eye(size) if size <= MAX_DENSE_SIZE else sd[..., None, None]
    return Gaussians(loc, np.zeros((*loc.shape, parents)), factor.copy())


def joined(parts: Iterable[Gaussians]) -> Gaussians:
    return Gaussians(*map(np.concatenate, zip(*parts, strict=True)))


def whitened(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return times(np.linalg.inv(factor), rows)


def first_gaussians(size: int, rng: np.random.Generator) -> Gaussians:
    """In opposite pairs. The first stay near 0, where a density is likeliest to be finite."""
    origins = rng.uniform(-1, 1, (len(_ORIGINS), size)) * np.array(_ORIGINS)[:, None]
    return _independent(np.vstack([origins, -origins]), _FIRST_SD)


def _modes(found: Gaussians, elbos: np.ndarray) -> Gaussians:
    """The best, and then the best that lies elsewhere, if that holds any mass."""
    best = found.take(np.array([elbos.argmax()]))
    is_apart = np.any(np.abs(found.loc - best.loc) > best.marginal_sd, axis=1)
    rivals = np.flatnonzero(is_apart & (elbos - elbos.max() > np.log(verdicts.MIN_MODE_MASS)))
    return found.take(np.append(elbos.argmax(), rivals[np.argsort(elbos[rivals])[-1:]]))


def _with_rising_effort(
    attempt: Callable[[np.ndarray, int], list[Run]], least: np.ndarray
) -> list[Run]:
    runs: dict[int, Run] = {}
    for effort in range(MOST_EFFORT + 1):
        again = [number for number, run in runs.items() if run.problem]
        if len(rows := np.array([*again, *np.flatnonzero(least == effort)], dtype=int)):
            with np.errstate(all="ignore"):
                runs |= zip(rows.tolist(), attempt(rows, effort), strict=True)
    return [runs[number] for number in range(len(least))]


def stage_one(
    programs: Programs,
    fits: Fits,
    guesses: Sequence[Gaussians],
    efforts: np.ndarray,
    rng: np.random.Generator,
) -> list[Run]:
    latest = list(guesses)

    def attempt(rows: np.ndarray, effort: int) -> list[Run]:
        found = modes_of(programs, fits.take(rows), [latest[number] for number in rows])
        kept, modes = rows[list(found)], list(found.values())
        made = _sampled(programs, fits.take(kept), modes, effort, rng) if modes else []
        runs = {}
        for number, gaussians, run in zip(kept.tolist(), modes, made, strict=True):
            latest[number], runs[number] = gaussians, run._replace(gaussians=gaussians)
        return [runs.get(number, Run(np.zeros((0, 0)), NO_START)) for number in rows.tolist()]

    return _with_rising_effort(attempt, efforts)


def modes_of(programs: Programs, fits: Fits, guesses: Sequence[Gaussians]) -> dict[int, Gaussians]:
    """By fit, from its guesses. One that finds no finite density is left out."""
    sizes = [len(each.loc) for each in guesses]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    found, elbos = improved(programs, fits.take(owners), joined(guesses))
    places = np.split(np.arange(len(owners)), np.cumsum(sizes)[:-1])
    return {
        number: _modes(found.take(own), elbos[own])
        for number, own in enumerate(places)
        if np.isfinite(elbos[own]).any()
    }


def improved(programs: Programs, fits: Fits, guesses: Gaussians) -> tuple[Gaussians, np.ndarray]:
    def score(draws: np.ndarray, rows: np.ndarray) -> Any:
        return programs.stage_one(fits.take(rows), draws)[:2]

    noise = newton_noise(guesses.loc.shape[1])
    return improve(score, guesses, noise, noise[:, :0], iterations=_NEWTON_STEPS)


def begun(
    programs: Programs, fits: Fits, modes: Sequence[Gaussians], rng: np.random.Generator
) -> tuple[Fits, Gaussians, np.ndarray]:
    """The fits with their centring, the Gaussians that standardise them, and the chains' starts.

    Half of a fit's chains start from its second mode, if it has one.
    """
    best, rival = (joined(each.take(np.array([place])) for each in modes) for place in (0, -1))
    noise = rng.standard_normal((2, len(modes), CHAINS // 2, best.loc.shape[1]))
    halves = (
        x.loc[:, None] + times(x.factor, z) for x, z in zip((best, rival), noise, strict=True)
    )
    starts = np.concatenate(list(halves), axis=1)
    if programs.centred:
        gradients, priors = partial(programs.stage_one, fits), partial(programs.priors, fits)
        rest, starts = programs.centring.fitted(starts, lambda x: gradients(x)[1], priors, rng)
        fits, near = fits._replace(rest=rest), starts[:, : CHAINS // 2]
        sd = np.where(near.std(axis=1) > 0, near.std(axis=1), _FIRST_SD)
        best = improved(programs, fits, _independent(np.nan_to_num(near.mean(axis=1)), sd))[0]
    return fits, best, starts


def _sampled(
    programs: Programs,
    fits: Fits,
    modes: Sequence[Gaussians],
    effort: int,
    rng: np.random.Generator,
) -> list[Run]:
    fits, best, starts = begun(programs, fits, modes, rng)
    is_alone = np.array([len(each.loc) == 1 for each in modes])
    runs = _proposed(programs, fits, best, rng) if not effort and is_alone.any() else {}
    runs = {number: run for number, run in runs.items() if is_alone[number]}
    if len(left := np.setdiff1d(np.arange(len(modes)), list(runs)).astype(int)):
        made = _moved(programs, fits.take(left), best.take(left), starts[left], effort, rng)
        runs |= zip(left.tolist(), made, strict=True)
    return [runs[number] for number in range(len(modes))]


def _proposed(
    programs: Programs, fits: Fits, best: Gaussians, rng: np.random.Generator
) -> dict[int, Run]:
    """Of the fits whose weights are sound."""
    score, shape = partial(programs.stage_one, fits), (_KEPT, CHAINS)
    values, is_sound = independent_chains(score, best.loc[:, None], best.factor, shape, rng)
    found = zip(np.flatnonzero(is_sound).tolist(), *mixing(values[is_sound]), strict=True)
    return {
        number: Run(values[number].reshape(DRAWS, -1), inflation=inflation)
        for number, r_hat, inflation in found
        if not verdicts.brief_chain_problems(r_hat, 0)
    }


def _moved(
    programs: Programs,
    fits: Fits,
    best: Gaussians,
    starts: np.ndarray,
    effort: int,
    rng: np.random.Generator,
) -> list[Run]:
    centre = best.loc[:, None]
    first = whitened(best.factor, starts - centre)
    chains = Chains(partial(programs.stage_one, fits), centre, best.factor, first, effort, rng)
    chains.tune(_WARM_UP * (1 + effort))
    values, divergent = chains.advance(_KEPT, _SPACING + effort // 2)
    runs = []
    for states, r_hat, inflation, share, is_usable in zip(
        values, *mixing(values), divergent, np.all(chains.is_usable, axis=1), strict=True
    ):
        problems = verdicts.brief_chain_problems(r_hat, share) if is_usable else [NO_START]
        runs.append(Run(states.reshape(DRAWS, -1), "".join(problems), inflation, effort))
    return runs


def stage_two(
    programs: Programs, fits: Fits, shared: np.ndarray, rng: np.random.Generator
) -> list[Run]:
    """One short chain for each shared draw, from a Gaussian whose mean is linear in that draw."""
    size, parents = programs.target.local.size, shared.shape[-1]
    if parents + size <= MAX_DENSE_SIZE:
        parent_noise, local_noise = np.split(newton_noise(parents + size), [parents], axis=1)
        middle = shared.mean(axis=1, keepdims=True)
        root = np.linalg.qr(shared - middle, mode="r") / np.sqrt(DRAWS)
        standard, tried = (shared - middle) @ np.linalg.pinv(root), middle + parent_noise @ root
    else:  # too many for a slope
        parent_noise, local_noise = np.split(newton_noise(size), [0], axis=1)
        standard, tried = shared[..., :0], shared[:, -len(local_noise) :]
    latest = _independent(np.zeros((len(shared), size)), _FIRST_SD, standard.shape[-1])

    def attempt(rows: np.ndarray, effort: int) -> list[Run]:
        def score(draws: np.ndarray, index: np.ndarray) -> Any:
            return programs.stage_two(fits.take(rows[index]), tried[rows[index]], draws)[:2]

        steps = _NEWTON_STEPS
        best = improve(score, latest.take(rows), local_noise, parent_noise, iterations=steps)[0]
        for whole, part in zip(latest, best, strict=True):
            whole[rows] = part
        centre = best.loc[:, None] + standard[rows] @ best.slope.mT
        conditional = partial(programs.stage_two, fits.take(rows), shared[rows])
        chains = Chains(
            conditional, centre, best.factor, rng.normal(size=centre.shape), effort, rng
        )
        start = chains.position
        chains.tune(_SHORT * (1 + effort))
        halfway, values = chains.position, chains.advance(1, _SHORT * (1 + effort))[0][:, 0]
        states = zip(start, halfway, chains.position, strict=True)
        return [Run(x, _short_problem(*each)) for x, each in zip(values, states, strict=True)]

    return _with_rising_effort(attempt, np.zeros(len(shared), int))


def _short_problem(start: np.ndarray, halfway: np.ndarray, last: np.ndarray) -> str:
    memory = np.abs(np.mean(start * (last - last.mean(axis=0)), axis=0) / last.std(axis=0))
    problems = verdicts.memory_problems(memory.max() - 3 / np.sqrt(DRAWS))
    problems += doubling_problems(halfway, last, start)
    return "the short chains of stage two did not settle" if problems else ""
