"""Searches for a posterior's modes with Gaussian fits from scattered starts, and keeps them all.

A mode's mass is taken from its Gaussian's ELBO. That only ranks modes, and says which matter.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from vmp_ray.inference.numerics.operations import ONE_SECOND
from vmp_ray.inference.preconditioner.gaussian import SEARCH_STEPS, GaussianFitter
from vmp_ray.inference.preconditioner.newton import Gaussians
from vmp_ray.inference.preconditioner.periods import nearest_copy, periodic_values, spans_copies
from vmp_ray.inference.verdicts import MIN_MODE_MASS, VALLEY_NATS

# Of the random starts, in unconstrained units. The budget may cover only the first few.
_CENTRAL_SPREADS = (1.0, 2.0, 5.0, 20.0, 1.0, 2.0, 5.0, 100.0)  # tried before and after the others
_OTHER_SPREADS, _MOST_ELSEWHERE = (2.0, 5.0), 24
_WIDEST_FOR_SOLVERS = 2.0  # as NUTS starts. Further out, an ODE is stiff and costs without limit.
_MOST_MODES = 8  # that are followed to every searched psi
# For all the modes at one psi. If that buys too few steps, they are only scored.
_REFITTING, _LEAST_STEPS = ONE_SECOND / 2, 20
_JUMP_NATS = 3  # the sd of a jump's log ratio, beyond which chains hardly ever take one
_KEPT_NATS = 20  # a mode that is this far below the best at every searched psi holds no mass
_BETTER_NATS = 0.5  # than the usual fit's ELBO: more than equal modes differ by on fixed draws
_SAME_SDS = 0.5  # Gaussians this close are in one mode
_PATH = np.array([0.05, 0.15, 0.3, 0.5, 0.75])  # from the lower fit, near which a valley lies
_EQUAL_NATS, _EQUAL_SEEDS = 0.3, range(1, 9)  # for a mirror image's ELBO, on fresh draws
_REACH = 3.3  # sds: a Gaussian's range
_END_OF_CIRCLE = 4.0  # unconstrained: an angle is then about 0.1 from pi


class Modes(NamedTuple):
    """Stage one's Gaussians at the searched values of psi. The first mode has most mass."""

    psi: np.ndarray  # (S, P), with the central value first
    loc: np.ndarray  # (modes, S, d)
    factor: np.ndarray  # (modes, S, blocks, b, b)
    is_relabelled: np.ndarray  # whether copies with their labels switched were set aside

    def at(self, searched: int) -> Gaussians:
        loc = self.loc[:, searched]
        return Gaussians(loc, np.zeros((*loc.shape, 0)), self.factor[:, searched])

    @property
    def best(self) -> Gaussians:
        return self.at(0).take(np.array([0]))


class Mixture(NamedTuple):
    """The modes that hold real mass at one psi."""

    fits: Gaussians
    shares: np.ndarray
    elbo: float  # of them all together, without the constant part of the entropy
    can_jump: bool  # whether their Gaussians are alike enough for chains to cross between them


class _Fits(NamedTuple):
    gaussians: Gaussians
    elbo: np.ndarray

    def one(self, index: int) -> "_Fits":
        return _Fits(self.gaussians.take(np.array([index])), self.elbo[[index]])


def search(fitter: GaussianFitter, psi: np.ndarray, seed: int) -> Modes:
    """At each row of psi, of which the first gets most of the tries."""
    usual = _Fits(*fitter.first(psi[0], seed))
    where, spreads = _tries(len(psi))[: fitter.affordable_tries].T
    spreads = np.minimum(spreads, _WIDEST_FOR_SOLVERS if fitter.has_open_loops else np.inf)
    if not where.size:
        return _modes(psi[:1], [usual], is_relabelled=False)
    origins = spreads[:, None] * np.random.default_rng(seed).uniform(
        -1, 1, (len(where), fitter.size)
    )
    where = where.astype(int)
    rivals = _Fits(*fitter.improved(fitter.guesses(origins), psi[where], seed))
    found, where = [usual, *map(rivals.one, range(len(where)))], np.append(0, where)
    elbo = np.append(usual.elbo + _BETTER_NATS, rivals.elbo)
    is_periodic = periodic_values(fitter, usual.gaussians, psi[0])
    is_too_wide = np.array([spans_copies(fit.gaussians, is_periodic) for fit in found])
    if np.any(np.isfinite(elbo) & ~is_too_wide):
        elbo[is_too_wide] = -np.inf
    usable = np.flatnonzero(np.isfinite(elbo))
    order = sorted(usable, key=lambda n: (elbo[where == where[n]].max() - elbo[n], where[n]))

    known: list[_Fits] = []  # each at every psi
    most = np.clip(fitter.affordable_tries // len(psi), 2, _MOST_MODES)
    for index in order:
        candidate, at = found[index], where[index]
        copies = [_near(other, candidate, is_periodic) for other in known]
        if len(known) < most and _is_new(fitter, candidate, copies, psi, at, seed):
            guesses = candidate.gaussians.take(np.zeros(len(psi), int))
            known.append(_Fits(*fitter.improved(guesses, psi, seed)))
    if not (kept := _with_mass(fitter, known, psi, seed)):
        return _modes(psi[:1], [usual], is_relabelled=False)
    originals = [
        candidate
        for n, candidate in enumerate(kept)
        if not any(_is_relabelled(fitter, candidate, other, psi) for other in kept[:n])
    ]
    return _modes(psi, originals, is_relabelled=len(originals) < len(kept))


def modes_from(fitter: GaussianFitter, guesses: list[Gaussians], psi: np.ndarray) -> Modes:
    """Those that these guesses lead to at one psi, however little mass they hold."""
    together = Gaussians(*map(np.concatenate, zip(*guesses, strict=True)))
    fits = _Fits(*fitter.improved(together, np.tile(psi, (len(together.loc), 1)), 0))
    kept = [fits.one(int(np.argmax(fits.elbo)))]
    for index in np.argsort(-fits.elbo)[1:]:
        if np.isfinite(fits.elbo[index]) and _is_new(
            fitter, fits.one(index), kept, psi[None], 0, 0
        ):
            kept.append(fits.one(index))
    return _modes(psi[None], kept, is_relabelled=False)


def mixture_at(modes: Modes, fitter: GaussianFitter, psi: np.ndarray) -> Mixture | None:
    """Each mode is fitted again, from the nearest psi that was searched. None if none can be."""
    spans = np.ptp(modes.psi, axis=0)
    ranges = np.where(spans > 0, spans, np.inf)
    guesses = modes.at(int(np.argmin(np.sum(np.abs(modes.psi - psi) / ranges, axis=1))))
    rows = np.tile(psi, (len(guesses.loc), 1))
    steps = min(int(_REFITTING / (len(rows) * fitter.step_cost)), SEARCH_STEPS)
    refits = steps >= _LEAST_STEPS
    fits = _Fits(*fitter.improved(guesses, rows, 0, steps if refits else 1))
    kept: list[int] = []
    for index in np.argsort(-fits.elbo):
        if fits.elbo[index] > fits.elbo.max() + np.log(MIN_MODE_MASS):
            known = list(map(fits.one, kept))
            # Only refitted ones can have merged.
            if not refits or _is_new(fitter, fits.one(index), known, psi[None], 0, 0):
                kept.append(index)
    found, noise = fits.gaussians.take(np.array(kept, int)), fitter.noise(0)
    if not kept:
        return None
    logs, _ = fitter.score(rows)(found.draws(noise, noise[:, :0]), np.arange(len(kept)))
    if not _can_jump(logs):
        real = np.flatnonzero(~_straddles(found, logs + np.sum(noise**2, axis=1) / 2))
        if real.size:
            found, logs, kept = found.take(real), logs[real], [kept[n] for n in real]
    shares, total = special.softmax(fits.elbo[kept]), special.logsumexp(fits.elbo[kept])
    return Mixture(found, shares, total, _can_jump(logs))


def _can_jump(logs: np.ndarray) -> bool:
    """From the log densities of each Gaussian's draws, on common noise."""
    return bool((logs - logs[0]).std(axis=1).max() < _JUMP_NATS)


def _straddles(fits: Gaussians, log_weights: np.ndarray) -> np.ndarray:
    """Which Gaussians are no modes: they fit badly, and lie across two others and their valley."""
    holds = np.all(np.abs(fits.loc - fits.loc[:, None]) < _REACH * fits.marginal_sd[:, None], -1)
    return (holds.sum(axis=1) > 2) & (log_weights.std(axis=1) > _JUMP_NATS)


def _tries(values: int) -> np.ndarray:
    """Rows of the index of a psi, and a spread."""
    central = [(0, spread) for spread in _CENTRAL_SPREADS]
    elsewhere = [(at, spread) for spread in _OTHER_SPREADS for at in range(1, values)]
    return np.array(central + elsewhere[:_MOST_ELSEWHERE] + central)


def _modes(psi: np.ndarray, kept: list[_Fits], *, is_relabelled: bool) -> Modes:
    values = len(psi) if len(kept) > 1 else 1  # a lone mode is never fitted again
    loc = np.stack([mode.gaussians.loc[:values] for mode in kept])
    factor = np.stack([mode.gaussians.factor[:values] for mode in kept])
    return Modes(psi[:values], loc, factor, np.array(is_relabelled))


def _near(fits: _Fits, other: _Fits, is_periodic: np.ndarray) -> _Fits:
    return fits._replace(gaussians=nearest_copy(fits.gaussians, other.gaussians, is_periodic))


def _is_new(
    fitter: GaussianFitter,
    candidate: _Fits,
    known: list[_Fits],
    psi: np.ndarray,
    at: int,
    seed: int,
) -> bool:
    return all(_are_apart(fitter, candidate, other.one(at), psi[at], seed) for other in known)


def _are_apart(
    fitter: GaussianFitter, one: _Fits, other: _Fits, psi: np.ndarray, seed: int
) -> bool:
    """Whether the ELBO dips between two Gaussians. It cannot if the density is log-concave."""
    (low, floor), (high, _) = sorted([one, other], key=lambda fits: fits.elbo[0])
    if np.all(np.abs(high.loc - low.loc) < _SAME_SDS * high.marginal_sd):
        return False
    parts = (a + np.multiply.outer(_PATH, (b - a)[0]) for a, b in zip(low, high, strict=True))
    _, between = fitter.improved(Gaussians(*parts), np.tile(psi, (len(_PATH), 1)), seed, steps=1)
    return not between.min() > floor[0] - VALLEY_NATS


@np.errstate(invalid="ignore")
def _with_mass(
    fitter: GaussianFitter, known: list[_Fits], psi: np.ndarray, seed: int
) -> list[_Fits]:
    """Those that matter at some psi, where they are still apart. The largest comes first."""
    highest, kept = np.max([mode.elbo for mode in known], axis=0, initial=-np.inf), list[_Fits]()
    for mode in known:
        near = np.flatnonzero(mode.elbo > highest - _KEPT_NATS).tolist()
        if any(_is_new(fitter, mode.one(at), kept, psi, at, seed) for at in near):
            kept.append(mode)
    if not kept:
        return []
    shares = np.nan_to_num(special.softmax([mode.elbo for mode in kept], axis=0))
    return [kept[n] for n in np.argsort(-shares.sum(axis=1), kind="stable")]


@np.errstate(invalid="ignore")
def _is_relabelled(fitter: GaussianFitter, copy: _Fits, original: _Fits, psi: np.ndarray) -> bool:
    """Whether most values that moved took one another's places, with equal mass at every psi."""
    centre, loc, sd = (
        x[0, : fitter.shared_size]
        for x in (copy.gaussians.loc, original.gaussians.loc, original.gaussians.marginal_sd)
    )
    moved = np.abs(centre - loc) > _REACH * sd
    # An angle that has gone from one end of its range to the other is still in the same arc.
    at_ends = (centre * loc < 0) & (np.fmin(abs(centre), abs(loc)) + _REACH * sd > _END_OF_CIRCLE)
    if at_ends.any():
        shared = fitter.target.shared
        owners = np.repeat(list(shared.shapes), shared.sizes)
        moved &= ~(at_ends & np.isin(owners, fitter.target.outline.angles))
    lies_in = np.abs(centre[moved, None] - loc[moved]) <= _REACH * sd[moved]
    if np.sum(lies_in.any(axis=0) & lies_in.any(axis=1)) < max(2, moved.sum() / 2):
        return False
    copy_elbo, original_elbo = (
        np.mean([fitter.improved(x.gaussians, psi, seed, steps=1)[1] for seed in _EQUAL_SEEDS], 0)
        for x in (copy, original)
    )
    return not np.any(np.abs(copy_elbo - original_elbo) > _EQUAL_NATS)
