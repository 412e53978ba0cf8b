"""Draws from a fit by each method, with what is said of them on the way."""

import logging
import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmp_ray import limits
from vmp_ray.api.fit import Fit
from vmp_ray.binding.new_rows import new_rows
from vmp_ray.errors import InputError, TrustWarning, note, suggest
from vmp_ray.frontends.numpyro import check_defined
from vmp_ray.inference.draws.scalars import Draws, Labels, concatenate
from vmp_ray.inference.model.target import Target
from vmp_ray.inference.posterior import new_data
from vmp_ray.inference.posterior.answer import Answer, Ask
from vmp_ray.inference.posterior.posterior import batches
from vmp_ray.inference.posterior.stages import whole_count
from vmp_ray.inference.psi.domain import Point, describe
from vmp_ray.inference.samplers import resampling
from vmp_ray.inference.samplers.allowance import INFER_BUDGET
from vmp_ray.inference.samplers.convergence import assess, assessed_sites
from vmp_ray.inference.verdicts import Correction
from vmp_ray.questions import draw_doubts
from vmp_ray.questions.base_plan import known_sites
from vmp_ray.questions.claims import batch
from vmp_ray.questions.predictions.new_suspects import NewSuspects, new_suspects, with_arguments
from vmp_ray.questions.predictions.predictor import Predictor
from vmp_ray.reporting.terminal.bar import is_watched, show, working
from vmp_ray.store.export import as_tree
from vmp_ray.store.records import chain_of

_METHODS = ("auto", "vmp", "vp", "nuts")
_COPIES = 2  # of the draws in memory, as their batches are joined
_QUIET_SECONDS = 10  # between lines of progress


class Options(NamedTuple):
    method: str = "auto"
    resample: bool = False
    extrapolate: bool = False
    sites: str | Sequence[str] | None = None
    correction_budget: Any = None

    def check(self) -> None:
        if self.method not in _METHODS:
            raise InputError(f"unknown method '{self.method}'. {suggest(self.method, _METHODS)}")
        if self.resample and self.method == "nuts":
            raise InputError("resample corrects a flow's draws, so it does not go with nuts")
        if (budget := self.correction_budget) is None:
            return
        if isinstance(budget, bool) or not (
            isinstance(budget, Real) and 0 < float(budget) < math.inf
        ):
            raise InputError(f"the correction budget must be a positive number, not {budget!r}")
        if self.method != "auto" or self.resample:
            raise InputError("a correction budget goes with the method auto, and without resample")


class SlowProgress:
    """A quick correction prints nothing."""

    def __init__(self, where: str) -> None:
        self._where, self._last = where, time.monotonic()

    def __call__(self, spent: float) -> None:
        text = f"Correcting the draws at {self._where}: {spent:.0%} of the budget is spent."
        if is_watched():
            show(text, spent)
        elif time.monotonic() - self._last > _QUIET_SECONDS:
            self._last = time.monotonic()
            note(text)


def _announce(answer: Answer, where: str) -> None:
    if answer.correction == "flow":
        logging.getLogger("vmp_ray").info(f"Note: at {where}, the draws are the flow's own.")
    elif answer.is_from_pool:
        note(
            f"Note: at {where}, the draws are corrected by chains from the pool, which every seed "
            f"shares. Its effective sample size there is {answer.stages[0].ess:,.0f}."
        )
    else:
        note(f"Note: at {where}, the draws are corrected by {answer.correction}.")


def check_counts(n: Any, seed: Any) -> None:
    for name, value, least in (("the number of draws", n, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")


def warn_of(doubts: list[str], draws: Draws) -> None:
    if undefined := [site for site in draws if not np.isfinite(draws[site]).all()]:
        doubts = [*doubts, f"some draws of {', '.join(undefined)} are not finite"]
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, TrustWarning, stacklevel=4)


def check_size(
    n: Any, target: Target, sites: Iterable[str], *, x64: bool = True, more: int = 0
) -> None:
    """Each draw has the values of these sites, and so many more."""
    if not isinstance(n, Integral):
        return
    each = more + sum(math.prod(target.outline[site].shape) for site in sites)
    needed = int(n) * each * (8 if x64 else 4) * _COPIES
    remedy = "Ask for fewer draws, or take them in batches with different seeds"
    limits.check_memory(needed, f"making {n:,} draws of {each:,} values each", remedy)


def sample(
    fit: Fit, n: int, seed: int, options: Options, psi: Mapping[str, Any]
) -> tuple[Draws, Correction | None]:
    """With the correction that the method auto took."""
    method, _, extrapolate, sites, _ = options
    check_counts(n, seed)
    options.check()
    fit = fit.covering(psi)
    problem = fit.plan.problem
    doubts = list(problem.doubts)
    listed = [sites] if isinstance(sites, str) else () if sites is None else sites
    picked = known_sites(problem, "sites", listed) or tuple(problem.target.outline.reported)
    held = {*picked, *problem.target.outline.reported} if method == "nuts" else picked
    check_size(n, problem.target, held, x64=problem.x64)
    # Only the VMP is confined to the range that it was trained on.
    unconfined = extrapolate or method in ("vp", "nuts")
    vector = problem.psi(psi, extrapolate=unconfined, remedy=", or ask to extrapolate")
    if unconfined and (outside := problem.domain.outside(vector)):
        check_defined(problem.target, vector, x64=problem.x64)
        if method in ("auto", "vmp"):
            doubts.append(f"{outside[0]} is outside the trained range")
    where = describe(problem.domain.values(vector), 4)
    with working(f"Drawing at {where}"):
        draws, answer, found = _draws(fit, vector, int(n), int(seed), options, picked, where)
    doubts += found
    if answer:
        _announce(answer, where)
    if upstream := problem.target.model.upstream:
        note(
            f"Note: upstream has {upstream.count:,} rows, so however many draws are made, a mean "
            "has the error that the table upstream gives."
        )
    warn_of(doubts, draws)
    return {site: draws[site] for site in picked}, answer.correction if answer else None


def predict(
    fit: Fit,
    n: int,
    data: Any,
    seed: int,
    options: Options,
    psi: Mapping[str, Any],
    new_labels: Any = False,
) -> Draws:
    if not isinstance(new_labels, bool | np.bool_):
        raise InputError(f"new_labels must be True or False, not {new_labels!r:.60}")
    if new_labels and data is None:
        raise InputError("new_labels goes with new rows, so give those as data")
    fit = fit.covering(psi)
    problem = fit.plan.problem
    vector = problem.psi(psi, extrapolate=options.method in ("vp", "nuts"))
    rows = (
        None
        if data is None
        else new_rows(fit.data, fit.plan.sweep, data, adds_groups=bool(new_labels))
    )
    predictor = Predictor.of(problem, vector, rows)
    latents = problem.target.outline.drawn
    check_size(n, problem.target, latents, x64=problem.x64, more=predictor.size)
    draws, _ = sample(fit, n, seed, options._replace(sites=latents), psi)
    with working("Predicting"):
        return predictor.predictions(draws, seed)


def infer(
    fit: Fit, n: int, data: Any, seed: int, budget: Any, psi: Mapping[str, Any]
) -> tuple[Draws, Labels]:
    fit = fit.covering(psi)
    problem, plan = fit.plan.problem, fit.plan
    if not problem.target.local_sites:
        raise InputError(
            "infer draws the local sites of a semi-modular model, and this fit has none. "
            "List them under local, and fit again. For new outcomes, use predict"
        )
    vector = problem.psi(psi)
    with working("Inferring the local sites"):
        if built_in := plan.extension.new_data(data):
            new = with_arguments(problem, *built_in)
        else:
            new = new_suspects(problem, vector, fit.data, plan.sweep, data)
        return _inferred(fit, n, seed, budget, vector, new), new.problem.labels


def probability(fit: Fit, claim: str, at: Any) -> pd.DataFrame:
    frame, text = batch.frame_of(at), f"Following {claim}"
    fit = fit.covering({name: frame[name].to_numpy() for name in frame})
    with working(text):
        found, doubts = batch.probabilities(
            fit.plan, fit.posterior, claim, frame, partial(show, text)
        )
    warn_of([*fit.plan.problem.doubts, *draw_doubts.mode_doubts(fit.posterior.modes), *doubts], {})
    return found


def export(fit: Fit, n: int, seed: int, options: Options, psi: Mapping[str, Any]) -> Any:
    fit = fit.covering(psi)
    problem = fit.plan.problem
    vector = problem.psi(psi, extrapolate=options.method in ("vp", "nuts"))
    predictor = Predictor.of(problem, vector, None)
    densities = sum(math.prod(site.inner_shape) for site in problem.target.outline.values())
    check_size(n, problem.target, problem.target.outline, x64=problem.x64, more=densities)
    draws, correction = sample(fit, n, seed, options, psi)
    facts = {"correction": correction} if correction else {}
    with working("Exporting"):
        exported = predictor.exported(draws, seed)
    return as_tree(
        exported, problem, facts | problem.domain.values(vector) | {"method": options.method}
    )


def _draws(
    fit: Fit, psi: np.ndarray, n: int, seed: int, options: Options, sites: Sequence[str], where: str
) -> tuple[Draws, Answer | None, list[str]]:
    point, rng = tuple(psi.tolist()), np.random.default_rng(seed)
    if options.method == "nuts":
        draws, problems = _nuts(fit, point, n, seed, sites)
        return draws, None, [f"NUTS has not converged: {'; '.join(problems)}"] if problems else []
    if options.method == "auto" and not options.resample:
        ask = Ask(n, sites, False, seed, options.correction_budget or 1, SlowProgress(where))
        answer = fit.posterior.at(point, ask)
        doubts = draw_doubts.answer_doubts(fit.posterior, answer, where, ask.budget)
        return answer.draws, answer, draw_doubts.mode_doubts(fit.posterior.modes) + doubts
    bare = (fit.refit(point) if options.method == "vp" else fit.with_flow).without_search()
    doubts = draw_doubts.flow_doubts(bare, bare.need(point, n), where)
    draw = partial(resampling.resample, bare.fit) if options.resample else bare.fit.draws
    return draw(psi, n, rng, sites), None, fit.stored_mode_doubts + doubts


def _nuts(
    fit: Fit, point: Point, count: int, seed: int, sites: Sequence[str]
) -> tuple[Draws, tuple[str, ...]]:
    usual = fit.plan.compare.nuts
    settings = replace(usual, draws=max(usual.draws, count))
    units = fit.plan.chains(point, settings, purpose=seed or "reference")
    chains = [chain_of(fit.record(unit)) for unit in units]
    target, parts = fit.plan.problem.target, [chain.draws for chain in chains]
    fitted = [site for site in sites if site not in target.outline.upstream]
    if upstream := target.model.upstream:
        parts = [upstream.completed(part, sites) for part in parts]
    draws = concatenate({site: part[site] for site in sites} for part in parts)
    spaced = np.linspace(0, settings.draws_per_chain * settings.chains - 1, count).astype(int)
    problems = assess(chains, assessed_sites(target, fitted or target.outline.latents)).problems
    return {site: values[spaced] for site, values in draws.items()}, problems


def _inferred(fit: Fit, n: int, seed: int, budget: Any, psi: np.ndarray, new: NewSuspects) -> Draws:
    check_counts(n, seed)
    Options(correction_budget=budget).check()
    problem, sites, budget = new.problem, new.sites(psi), budget or INFER_BUDGET
    check_size(n, problem.target, sites, x64=problem.x64)
    posterior, point, rng = fit.posterior, tuple(psi.tolist()), np.random.default_rng(seed)
    where, parts = describe(problem.domain.values(psi), 4), []
    need = posterior.shared_need(point, n)
    doubts = [*fit.plan.problem.doubts, *new.doubts, *draw_doubts.mode_doubts(posterior.modes)]
    evaluator = new_data.evaluator_for(problem, posterior.fit.evaluator.family.settings)
    for count in batches(int(n), evaluator.family.size):
        ask = Ask(count, sites, False, seed, budget, SlowProgress(where))
        (shared,) = posterior.stages(
            point, need, replace(ask, count=whole_count(count)), rng, ask.aim * n / count
        )
        second = new_data.inferred(problem, evaluator, point, shared.values, ask, rng)
        doubts += draw_doubts.answer_doubts(posterior, Answer({}, need, [shared]), where, budget)
        doubts += draw_doubts.answer_doubts(second.posterior, second.answer, where, budget)
        if second.has_other_modes:
            doubts.append(draw_doubts.OTHER_LOCAL_MODES)
        parts.append(second.answer.draws)
    if second.shared_draws < count:
        note(f"Note: the draws rest on {second.shared_draws} draws of the shared sites.")
    warn_of(doubts, draws := new.new_parts(concatenate(parts)))
    return draws
