"""The plain answers that open the report."""

import pandas as pd

from vmp_ray.inference import verdicts
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER
from vmp_ray.inference.psi.hyperparameters import is_width
from vmp_ray.inference.verdicts import MOSTLY
from vmp_ray.questions.comparison.rows import DistanceRow
from vmp_ray.questions.sensitivity.curves import InfluenceRow
from vmp_ray.questions.sensitivity.trust import describe_region
from vmp_ray.reporting.claim_words import ClaimWords, claim_words
from vmp_ray.reporting.extra import extra_of
from vmp_ray.reporting.html.sliders import SliderPoint
from vmp_ray.reporting.movement_words import unit_of, unit_sentence
from vmp_ray.reporting.phrases import listing
from vmp_ray.reporting.prior_words import diagnosis_sentences, misfit_sentences, range_sentences
from vmp_ray.reporting.simulation_words import OF_REAL_DATA, simulation_verdict
from vmp_ray.reporting.summary import (
    ONE_RANGE_AT_A_TIME,
    estimate_text,
    selected_values,
    trust_sentence,
    upstream_sentences,
    worst_marginals,
)
from vmp_ray.store.results import Outcome

_NAMED = 5  # hyperparameters, each in its own sentence
_MISFITS = 2  # of the predictive check. Its own section has them all.
_WHOSE = {"vmp": "bare VMP's", "auto": "corrected draws'", "vp": "VP's"}


def answers(outcome: Outcome) -> dict[str, list[str]]:
    """Sentences, under their headings. A question that was not asked says how to ask it."""
    found = {
        "Claims": [_about(words) for words in claim_words(outcome) if words.ranges],
        "The likelihood's power": [words.power for words in claim_words(outcome) if words.power],
        "Priors": diagnosis_sentences(outcome) + range_sentences(outcome),
        "Upstream draws": upstream_sentences(outcome),
        "What matters": _influence(outcome),
        "Selected values": _selections(outcome) + extra_of(outcome).findings(),
        "Amortisation gap": _gap(outcome) + _distance(outcome),
    }
    asked: dict[str, object] = {
        "Selected values": outcome.sweep.select,
        "Amortisation gap": outcome.sweep.compare,
    }
    is_audit = "priors" in outcome.tables  # whose reader has asked another question
    return {
        heading: sentences
        for heading, sentences in found.items()
        if sentences and (asked.get(heading, True) or not is_audit)
    }


def first_answers(outcome: Outcome) -> list[list[str]]:
    """The few sentences that open the report: a simulation study's, and then each claim's."""
    claims = [[x.answer, *filter(None, (x.scenarios, x.left_out))] for x in claim_words(outcome)]
    if (simulated := simulation_verdict(outcome)) and claims:
        claims[0][0] = f"{OF_REAL_DATA} {claims[0][0]}"
    return [list(filter(None, (first, " ".join(rest)))) for first, *rest in simulated] + claims


def _about(words: ClaimWords) -> str:
    return f"{words.claim}: {words.ranges}"


def _influence(outcome: Outcome) -> list[str]:
    if "influence" not in outcome.tables:
        return ["Not measured." if outcome.manifest.ranges else "No hyperparameter varies."]
    ranked = outcome.tables["influence"].sort_values("movement", ascending=False)
    rows = InfluenceRow.of(ranked.drop_duplicates("hyperparameter"))
    named, rest = (rows, []) if len(rows) <= _NAMED + 1 else (rows[:_NAMED], rows[_NAMED:])
    unit, sentences = unit_of(outcome), []
    for row in named:
        doubt = " (partly doubtful)" if row.doubtful else ""
        sentences.append(
            f"{_subject(row.hyperparameter)} {verdicts.of_movement(row.movement)}: it moves "
            f"{row.scalar} by {row.movement:.1f} {unit}{doubt}."
        )
    if rest:
        doubt = " (partly doubtful)" if any(row.doubtful for row in rest) else ""
        most = f"{rest[0].movement:.1f} {unit}{doubt}"
        sentences.append(f"The largest movement that one of the other {len(rest)} makes is {most}.")
    if len(outcome.manifest.ranges) > 1:
        sentences.append("Each was changed alone, and may matter more when others change too.")
    if sites := outcome.sweep.sensitivity.sites:
        sentences.append(f"No site but {listing(list(sites))} was followed.")
    return [*sentences, unit_sentence(outcome)]


def _subject(name: str) -> str:
    if name == LIKELIHOOD_POWER:
        return "The power of the likelihood"
    return f"The width of the prior of {name.rpartition('.')[0]}" if is_width(name) else name


def _selections(outcome: Outcome) -> list[str]:
    sentences = []
    for name, result in outcome.results.selections.items():
        values = selected_values(result, digits=3)
        estimate = estimate_text(result.value, result.se)
        source = ", from corrected draws" if result.corrected else ""
        sentences.append(f"By {name}, which is {estimate} there{source}: {', '.join(values)}.")
    if any(len(result.region) > 1 for result in outcome.results.selections.values()):
        sentences.append(ONE_RANGE_AT_A_TIME)
    if outcome.sweep.select:
        return sentences or ["The selection failed."]
    return ["None were asked for. A select section in the sweep chooses them."]


def _count(table: pd.DataFrame) -> str:
    count = table["point"].nunique()
    return "the one value" if count == 1 else f"the {count} values"


def _gap(outcome: Outcome) -> list[str]:
    if "gaps" not in outcome.tables:
        return ["Not measured. A compare section with the method vp measures it."]
    gaps = outcome.tables["gaps"]
    largest = gaps.groupby("stage")["gap"].max(skipna=False)
    if largest.max(skipna=False) < 0:
        return [f"None found: no refit beats the VMP's ELBO at {_count(gaps)} compared."]
    sizes = []
    for stage, gap in largest.items():
        size = f"{gap:,.0f}" if gap >= 10 else f"{round(max(gap, 0), 4):.2g}"
        sizes.append(f"{size} nats in stage {stage}" if outcome.sweep.local else f"{size} nats")
    word = verdicts.of_gap(largest.max(skipna=False))
    advice = " By default, sample checks the VMP's draws, and warns if it cannot correct them."
    return [
        f"{word}: at {_count(gaps)} compared, a refit's largest gain in ELBO is "
        f"{' and '.join(sizes)}.{advice if word == verdicts.LARGE_GAP else ''}"
    ]


def _distance(outcome: Outcome) -> list[str]:
    if "distances" not in outcome.tables:
        return []
    table = outcome.tables["distances"]
    table = table[table["reference_converged"] & table["method"].isin(_WHOSE)]
    worst = worst_marginals(table).sort_values("distance").groupby("method").tail(1)
    return [
        f"The {_WHOSE[row.method]} worst compared marginal is {row.distance:.2f} sd from a "
        f"converged NUTS, where noise gives {row.floor:.2f}."
        for row in DistanceRow.of(worst.sort_values("method", ascending=False))
    ]


def doubts(outcome: Outcome, points: list[SliderPoint]) -> list[str]:
    """Every reason not to trust the fit or a selection."""
    results = outcome.results
    reasons = [*results.warnings]
    reasons += [
        f"for the selection by {name}, {warning}"
        for name, result in results.selections.items()
        for warning in result.warnings
    ]
    marked = pd.Series([point.verdict == "doubtful" for point in points])
    if outcome.sliders and marked.any():
        psi = pd.DataFrame([point.psi for point in points], columns=list(outcome.manifest.ranges))
        where = f": {describe_region(psi, marked)}" if marked.mean() < MOSTLY else ""
        reasons.append(
            f"the sliders mark {marked.sum()} of their {len(points)} values in red{where}"
        )
    sentences = [f"{reason[0].upper()}{reason[1:]}." for reason in reasons]
    if misfits := misfit_sentences(outcome):
        sentences.append(f"The model may not describe these data. {' '.join(misfits[:_MISFITS])}")
    return sentences


def reassurances(outcome: Outcome) -> list[str]:
    sentences = [trust] if (trust := trust_sentence(outcome)) else []
    if "distances" not in outcome.tables:
        sentences.append(
            "It has not been compared with NUTS, which is the best test for a missed mode. "
            "A compare section with the method nuts does that."
        )
    return sentences
