"""Each criterion as a differentiable Monte Carlo estimate through the flow.

Each is a sum of terms, one for each data point where it has points, and higher is better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from scipy import special

from vmp_ray.inference.analysis import marginal_density
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.approximation.family import Approximation, Family
from vmp_ray.inference.approximation.objective import stage_one_log_weights
from vmp_ray.inference.model.contract import Free
from vmp_ray.inference.numerics.budget import fitting
from vmp_ray.inference.numerics.compiling import fast_jit, precision
from vmp_ray.inference.verdicts import MAX_WAIC_VARIANCE

# One estimate's draws. A choice takes hundreds of estimates, so a large model gets fewer.
_PAIRS, _FOLD_DRAWS = (32, 512), 256
_PAIR_VALUES, _SECONDS, _LEAST_DRAWS = 2**17, 0.1, 16
_UNSHIFTED = 4  # one draw in this many stays where it is, which bounds the importance weights
_SHIFTS = -7, 7, 43  # tried along a direction: a third of an sd apart, as far as an outlier lies
_MAX_CORRECTED_SIZE = 50  # with more latents, correcting stage one adds more noise than it removes
_WEIGHT_LIMIT = 3.0  # on a log weight's distance from the median, so that no draw dominates
_NO_DENSITY = -1e30  # a log density that is finite, so that gradients stay so


Terms = Callable[[Approximation, Array, Array, Array], Array]  # of psi, noise and its shift


def _mean(estimates: np.ndarray) -> np.ndarray:
    return estimates.mean(axis=0)


def _log_mean(estimates: np.ndarray) -> np.ndarray:
    return special.logsumexp(estimates, axis=0) - math.log(len(estimates))


def _no_shift(approximation: Approximation, psi: Array) -> Array:
    return jnp.zeros(())


class Question(NamedTuple):
    """What a selection gives its criterion."""

    site: str = ""
    truth: Any = None
    function: Any = None  # of the draws
    minimize: bool = False
    is_powered: bool = False  # whether the site's `handlers.scale` is a power, and not a weight
    is_in_both_stages: bool = False  # whether the two stages fit the site's local parents apart


@dataclass(frozen=True)
class Estimator:
    terms: Terms
    noise_shape: tuple[int, ...]  # without the last axis, which is the latents'
    # What makes two values of psi as good as each other: see optimum.py.
    uncertainty: Literal["points", "likelihood", "noise"]
    sign: int = 1  # -1 if the value that users see is a loss
    pool: Callable[[np.ndarray], np.ndarray] = _mean  # joins (estimates, terms) into terms
    shift: Callable[[Approximation, Array], Array] = _no_shift
    rough_terms: Terms | None = None  # a cheaper estimate, for gradients
    is_in_nats: bool = False
    is_of_draws: bool = True  # if not, it reads stage one, which corrected draws do not hold
    # Of its value, from the fit, a psi and the terms there
    doubts: Callable[[Fitted, np.ndarray, np.ndarray], list[str]] = lambda fit, psi, terms: []


def _draw_count(family: Family) -> int:
    usual = 2 * fitting(_PAIR_VALUES, family.size, *_PAIRS)
    return family.budget.drawn(usual, _SECONDS, _LEAST_DRAWS)


def elbo(family: Family, question: Question) -> Estimator:
    """Stage one's ELBO, which stands in for the log evidence."""

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        return jnp.mean(stage_one_log_weights(family, approximation, psi, noise)[1])[None]

    return Estimator(
        terms, (_draw_count(family) // 2,), "likelihood", is_in_nats=True, is_of_draws=False
    )


def pmse(family: Family, question: Question) -> Estimator:
    """The posterior mean squared distance to the known rows of a site, averaged over them."""
    site, truth = question.site, np.array(question.truth, dtype=float)
    rows = truth.reshape(len(np.atleast_1d(truth)), -1)
    known = ~np.isnan(rows)
    used = np.flatnonzero(known.any(axis=1))
    coarse = replace(family, local=family.local.coarse)

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        atoms, weights = coarse.atoms(site, approximation, psi, noise)
        squares = jnp.sum(known[used] * (atoms[:, :, used] - np.nan_to_num(rows[used])) ** 2, -1)
        return -jnp.sum(weights[..., used] * squares, axis=1).mean(axis=0) / len(used)

    return Estimator(terms, (_draw_count(family),), "points", sign=-1)


def log_score(family: Family, question: Question) -> Estimator:
    """The log of the posterior's marginal density at each known row of a site, summed over them."""
    site, truth, target = question.site, np.array(question.truth, dtype=float), family.target
    groups, local = marginal_density.point_groups(truth), family.local.coarse

    def free_at(psi: Array, shared: Array, local: Array, entropy: Array) -> Free:
        return target.run(shared, local, psi, entropy).unconstrained(site, truth)

    def of_draws(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        free = jax.vmap(partial(free_at, psi))(*family.draw(approximation, psi, noise), noise)
        return jnp.concatenate([marginal_density.from_draws(free, group) for group in groups])

    def of_conditionals(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        (points,) = groups

        def conditional(shared: Array) -> Array:
            free = free_at(psi, shared, jnp.zeros(target.local.size), shared)
            known, log_slope = (part.ravel()[points] for part in (free.known, free.log_slope))
            rows = points[:, 0] // points.shape[1]
            return local.log_densities(shared, psi, rows, known) - log_slope.sum(axis=1)

        logs = family.budget.map(conditional)(family.shared_draws(approximation, psi, noise).values)
        is_possible = jnp.any(logs > -jnp.inf, axis=0)
        mean = logsumexp(jnp.where(is_possible, logs, 0.0), axis=0) - math.log(len(noise))
        return jnp.where(is_possible, mean, marginal_density.IMPOSSIBLE)

    def doubts(fit: Fitted, psi: np.ndarray, terms: np.ndarray) -> list[str]:
        count = int(np.isclose(terms, marginal_density.IMPOSSIBLE).sum())
        doubt = f"{count} of {len(terms)} known points lie outside the support of {site}"
        return [f"{doubt}, and each scores {marginal_density.IMPOSSIBLE:g}"] if count else []

    is_exact = [group.shape[1] for group in groups] == [local.scored_width(site)]
    terms, pool = (of_conditionals, _log_mean) if is_exact else (of_draws, _mean)
    shape = (_draw_count(family),)
    return Estimator(terms, shape, "points", pool=pool, is_in_nats=True, doubts=doubts)


def user_function(family: Family, question: Question) -> Estimator:
    function, sign = question.function, -1 if question.minimize else 1

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        return sign * jnp.reshape(function(family.sample(approximation, psi, noise)), 1)

    return Estimator(terms, (_draw_count(family),), "noise", sign)


def pointwise_draws(
    family: Family,
    site: str,
    approximation: Approximation,
    psi: Array,
    noise: Array,
    *,
    is_powered: bool = False,
) -> Array:
    """(draws, points): the untempered log density of each of a site's points, held out or not."""
    target = family.target
    shared, local = family.draw(approximation, psi, noise)

    def log_density(shared: Array, local: Array, entropy: Array) -> Array:
        run = target.run(shared, local, psi, entropy)
        return jnp.ravel(run.terms(site, scaled=not is_powered))

    return family.budget.map(log_density)(shared, local, noise)


def waic(family: Family, question: Question) -> Estimator:
    """WAIC on the ELPD's scale: the log predictive density, minus what each point adds to its own.

    To first order, leaving a point out lowers its score l by the covariance of l with the point's
    term in the log posterior. That is eta Var(l) in a power posterior (Watanabe 2010). A point that
    enters both stages has a term in each, which gives E Var(l | shared) + eta Cov(l, imputed l).
    """
    target, site = family.target, question.site

    def points(psi: Array, shared: Array, local: Array) -> tuple[Array, Array]:
        """(draws, points): the scores, and the terms of the untempered posterior."""

        def of_draw(shared: Array, local: Array) -> tuple[Array, Array]:
            run = target.run(shared, local, psi)
            scores = run.terms(site, scaled=not question.is_powered)
            return jnp.ravel(scores), jnp.ravel(run.terms(site))

        return family.budget.map(of_draw)(shared, local)

    def tempered(psi: Array, scores: Array, terms: Array) -> Array:
        """At a rate of 0 the terms may overflow."""
        rate = target.powers(psi).get(site, 1.0)
        products = (scores - scores.mean(axis=0)) * (terms - terms.mean(axis=0))
        covariances = products.sum(axis=0) / (len(scores) - 1)
        return rate * jnp.where((rate == 0) & ~jnp.isfinite(covariances), 0.0, covariances)

    def in_one_stage(approximation: Approximation, psi: Array, noise: Array) -> tuple[Array, Array]:
        scores, terms = points(psi, *family.draw(approximation, psi, noise))
        return scores, tempered(psi, scores, terms)

    def in_both(approximation: Approximation, psi: Array, noise: Array) -> tuple[Array, Array]:
        given, _ = family.draw_shared(family.blocks(approximation, psi), psi, noise)
        # Other rows' noise gives draws that are independent, given the shared ones.
        first, second, third = (jnp.roll(family.split(noise)[1], n, axis=0) for n in range(3))
        scores, terms = points(psi, given.shared, family.local.draws(given, first))
        again, terms_again = points(psi, given.shared, family.local.draws(given, second))
        _, imputed = points(psi, given.shared, family.local.imputed_draws(given, third))
        within = jnp.mean((scores - again) * (terms - terms_again), axis=0) / 2
        return jnp.vstack([scores, again]), within + tempered(psi, (scores + again) / 2, imputed)

    penalised = in_both if question.is_in_both_stages else in_one_stage

    def terms(approximation: Approximation, psi: Array, noise: Array, _: Array) -> Array:
        scores, penalties = penalised(approximation, psi, noise)
        return logsumexp(scores, axis=0) - math.log(len(scores)) - penalties

    @fast_jit
    def strains(*arguments: Any) -> Array:
        """The variance at which an untempered point would leave as large a third-order error."""
        scores, penalties = penalised(*arguments)
        return jnp.maximum(jnp.abs(penalties), jnp.cbrt(penalties**2 * scores.var(axis=0)))

    def doubts(fit: Fitted, psi: np.ndarray, _: np.ndarray) -> list[str]:
        with precision(fit.evaluator.x64):
            found = strains(fit.approximation, psi, family.even_noise(2 * max(_PAIRS)))
        count = int(np.sum(np.asarray(found) > MAX_WAIC_VARIANCE))
        doubt = f"WAIC is unreliable for {count} of {len(found)} points. Use elpd"
        return [doubt] if count else []

    return Estimator(
        terms,
        (_draw_count(family),),
        "points",
        is_in_nats=True,
        is_of_draws=not question.is_in_both_stages,
        doubts=doubts,
    )


def elpd(family: Family, question: Question) -> Estimator:
    """Cross-validated log predictive density, from a flow that is conditioned on the fold.

    An outlier is predicted from far in the tail, where plain draws are rare. A point that is
    left out alone therefore has its noise shifted there, with importance weights to match.
    """
    folds = family.target.weights.folds
    assert folds
    fold_of_point = folds.of_point.ravel()
    each = jnp.arange(folds.count)
    pointwise = partial(pointwise_draws, family, folds.site, is_powered=question.is_powered)

    def densities(approximation: Approximation, psi: Array, fold: Array, noise: Array) -> Array:
        values = pointwise(approximation, jnp.append(psi, fold), noise)
        return jnp.where(
            fold_of_point == fold, jnp.nan_to_num(values, nan=_NO_DENSITY, neginf=_NO_DENSITY), 0
        )

    def fold_terms(
        corrected: bool,
        approximation: Approximation,
        psi: Array,
        fold: Array,
        noise: Array,
        shift: Array,
    ) -> Array:
        is_shifted = np.arange(len(noise))[:, None] % _UNSHIFTED > 0
        noise = noise + is_shifted * shift
        tilt = jnp.sum(shift * (noise - shift / 2), axis=-1)
        weights = math.log(_UNSHIFTED) - jnp.logaddexp(0, math.log(_UNSHIFTED - 1) + tilt)
        if corrected and family.size <= _MAX_CORRECTED_SIZE:
            exact = stage_one_log_weights(family, approximation, jnp.append(psi, fold), noise)[1]
            exact = jnp.nan_to_num(exact, nan=_NO_DENSITY, neginf=_NO_DENSITY)
            exact -= jnp.median(exact)
            exact = jnp.clip(exact, -_WEIGHT_LIMIT, _WEIGHT_LIMIT)
            weights += exact - logsumexp(weights + exact) + logsumexp(weights)
        joint = weights[:, None] + densities(approximation, psi, fold, noise)
        return jnp.where(fold_of_point == fold, logsumexp(joint, axis=0) - math.log(len(noise)), 0)

    def terms(
        corrected: bool, approximation: Approximation, psi: Array, noise: Array, shifts: Array
    ) -> Array:
        by_fold = family.budget.map(partial(fold_terms, corrected, approximation, psi))
        return by_fold(each, noise, shifts).sum(axis=0)

    def shift(approximation: Approximation, psi: Array) -> Array:
        if not (family.is_smooth and folds.is_leave_one_out):
            return jnp.zeros((folds.count, family.size))
        return jax.vmap(
            lambda fold: _likeliest_noise(
                lambda noise: densities(approximation, psi, fold, noise).sum(axis=-1), family.size
            )
        )(each)

    return Estimator(
        partial(terms, True),
        (folds.count, family.budget.drawn(_FOLD_DRAWS, _SECONDS, _LEAST_DRAWS)),
        "points",
        pool=_log_mean,
        shift=shift,
        rough_terms=partial(terms, False),
        is_in_nats=True,
    )


def _likeliest_noise(log_likelihood: Callable[[Array], Array], size: int) -> Array:
    """Roughly the mode of N(0, I) times a likelihood. It lies along the likelihood's gradient."""

    def improve(_: int, best: Array) -> Array:
        gradient = jax.grad(lambda noise: log_likelihood(noise[None])[0])(best)
        direction = jnp.nan_to_num(gradient / jnp.linalg.norm(gradient), posinf=0, neginf=0)
        candidates = jnp.vstack([best, jnp.linspace(*_SHIFTS)[:, None] * direction])
        return candidates[jnp.argmax(log_likelihood(candidates) - jnp.sum(candidates**2, -1) / 2)]

    return jax.lax.fori_loop(0, 2, improve, jnp.zeros(size))
