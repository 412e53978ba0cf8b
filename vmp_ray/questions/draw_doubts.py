"""What the checks and corrections at one psi have against the draws, in words."""

import math

import numpy as np

from vmp_ray.inference.checks.angles import one_sided_angles
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.local.interface import LocalSites
from vmp_ray.inference.posterior.answer import Answer
from vmp_ray.inference.posterior.need import Need
from vmp_ray.inference.posterior.posterior import Posterior
from vmp_ray.inference.preconditioner.modes import Modes
from vmp_ray.inference.verdicts import MANY_MODES, MAX_IMPOSSIBLE

UNINFORMATIVE = (
    "the importance check is uninformative, because there are too many latents: it neither "
    "confirms nor refutes the fit"
)
OTHER_LOCAL_MODES = (
    "the new data leave the local sites with several modes, and the draws cover one. Restrict "
    "their priors to the mode that you mean"
)
_BY_AUTO = "The method auto, without resample, corrects the draws"
_ONE_AT_A_TIME = "Restrict the priors to each mode in turn"
_FALSE_GRADIENT = (
    "The model's gradient is not that of its density. Write a cut with temper and local, in place "
    "of stop_gradient"
)


def raising(budget: float) -> str:
    return f"correction_budget={budget:g} (or --correction-budget {budget:g})"


def remedy(local: LocalSites, stage: int, usual: str) -> str:
    return local.remedy if stage == 2 and local.remedy else usual


def mode_doubts(modes: Modes | None) -> list[str]:
    """Those that hold at every psi, and that no correction removes."""
    relabelled = (
        "the posterior has label switching: other modes hold the same components in another order. "
        "The draws show one order, and quantities that ignore the labels are unaffected. Remove "
        "the symmetry by ordering the components"
    )
    return [relabelled] if modes and modes.is_relabelled else []


def _for_modes(posterior: Posterior, need: Need, usual: str) -> str:
    """The remedy for several modes, which may be the two ends of one arc of an angle."""
    assert need.missed
    evaluator = posterior.fit.evaluator
    target, centres = evaluator.family.target, need.missed.mixture.fits.loc
    angles = target.outline.angles
    has_both_signs = target.shared.split((centres.min(axis=0) < 0) & (centres.max(axis=0) > 0))
    split = [name for name in angles if np.any(has_both_signs.get(name, False))]
    return _for_angles(split) if split else usual


def _for_angles(names: list[str]) -> str:
    return (
        "An angle near ±pi is split between the two ends of its range, as "
        f"{', '.join(map(repr, names))} seems to be. Measure it from another direction, or unwrap "
        "it with handlers.reparam and CircularReparam"
    )


def _lost_arcs(posterior: Posterior, draws: Draws, where: str) -> list[str]:
    names = one_sided_angles(posterior.fit.evaluator.family.target, draws)
    return [f"the draws at {where} miss part of an arc. {_for_angles(names)}"] if names else []


def flow_doubts(posterior: Posterior, need: Need, where: str, usual: str = _BY_AUTO) -> list[str]:
    """Of the bare flow. `usual` is the remedy."""
    if need.missed:
        if not need.missed.mixture.can_jump:
            usual = f"No chain can cross to it. {_for_modes(posterior, need, _ONE_AT_A_TIME)}"
        return [
            f"the fit is doubtful at {where}: the posterior has another mode that the fit misses, "
            f"with about {100 * need.missed.share:.3g}% of the mass. {usual}"
        ]
    doubts, family = [], posterior.fit.evaluator.family
    if posterior.fit.evaluator.has_false_gradient:
        usual = _FALSE_GRADIENT
    for check in need.checks:
        part = f"stage {check.stage} of " if family.target.has_two_stages else ""
        if check.impossible > MAX_IMPOSSIBLE:
            doubts.append(
                f"{part}the fit is doubtful at {where}: {check.impossible:.1%} of its draws have "
                "zero or undefined density. Give each latent a support that keeps the data possible"
            )
        elif check.verdict == "doubtful":
            doubts.append(
                f"{part}the fit is doubtful at {where}: Pareto k is {check.pareto_k:.2f}, and "
                f"importance weighting leaves an effective sample size of {check.efficiency:.0%} "
                f"of the draws and moves a marginal by {check.shift:.2f} sd. "
                f"{remedy(family.local, check.stage, usual)}"
            )
        elif check.verdict == "uninformative":
            doubts.append(f"for {part}the fit, {UNINFORMATIVE}. {usual}")
    return doubts


def answer_doubts(posterior: Posterior, answer: Answer, where: str, budget: float) -> list[str]:
    need = answer.need
    doubts = [] if need.leaves_out_modes else _lost_arcs(posterior, answer.draws, where)
    if need.missed and not need.missed.mixture.can_jump:
        doubts += flow_doubts(posterior, need, where)
        need = need._replace(missed=None, checks=[])
    elif left := answer.uncorrected:
        least = max(posterior.least_budget(x.stage, need.corrections[x.stage - 1]) for x in left)
        slow = "The draws are not corrected, since this model is slow. Sample with "
        slow += raising(math.ceil(max(least, 1)))
        need = need._replace(missed=None) if left[0].stage == 2 else need
        doubts += flow_doubts(posterior, need._replace(checks=left), where, slow)
    if answer.correction == "flow":
        return doubts
    if need.leaves_out_modes:
        restrict = _for_modes(posterior, need, "Restrict the priors to the modes that you mean")
        doubts.append(
            f"the draws at {where} cover {MANY_MODES} or more modes. With so many, the search has "
            f"probably missed others. {restrict}"
        )
    if answer.problems:
        doubts.append(
            f"the correcting chains have not converged at {where}: {'; '.join(answer.problems)}."
            f" {_for_chains(posterior, need, budget)}"
        )
    return doubts


def _for_chains(posterior: Posterior, need: Need, budget: float) -> str:
    if posterior.fit.evaluator.has_false_gradient:
        return _FALSE_GRADIENT
    longer = f"Sample with {raising(max(4 * budget, 1))}. If that does not help"
    if not need.missed:
        return f"{longer}, reparameterise the model, for example with LocScaleReparam(centered=0)"
    return _for_modes(posterior, need, f"{longer}, restrict the prior to each mode in turn")
