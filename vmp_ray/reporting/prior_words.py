"""What a study found of the priors, and of its predictions, in words."""

import math

import pandas as pd

from vmp_ray.inference import verdicts
from vmp_ray.reporting.claim_words import values_text
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import PredictiveRow, PriorRow, WorstCaseRow, psi_columns


def _movement(row: PriorRow) -> str:
    if math.isnan(row.movement):
        return f"not varied: {row.note}" if row.note else "not varied"
    return f"{row.moved} by {row.movement:.1f} sd" + " (doubtful)" * row.doubtful


def priors_table(outcome: Outcome) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Prior": f"{row.site} ~ {row.family}",
            "Its range moves": _movement(row),
            "Local: prior": f"{row.prior_sensitivity:.3f}".replace("nan", ""),
            "Local: likelihood": f"{row.likelihood_sensitivity:.3f}".replace("nan", ""),
            "Diagnosis": row.diagnosis,
        }
        for row in outcome.rows(PriorRow)
    )


def _names(rows: list[PriorRow]) -> str:
    *others, last = (row.site for row in rows)
    return f"priors of {', '.join(others)} and {last}" if others else f"prior of {last}"


def diagnosis_sentences(outcome: Outcome) -> list[str]:
    rows, sentences = outcome.rows(PriorRow), []
    for word, sentence in (
        (verdicts.CONFLICT, "There is a prior-data conflict in the {}."),
        (verdicts.STRONG_PRIOR, "The data are weak beside the {}."),
    ):
        if own := [row for row in rows if row.diagnosis == word]:
            sentences.append(sentence.format(_names(own)))
    if {row.diagnosis for row in rows} == {verdicts.NEITHER}:
        sentences.append("No prior conflicts with the data, or outweighs them.")
    return sentences


def range_sentences(outcome: Outcome) -> list[str]:
    """What small changes to one prior at a time would not show."""
    rows, sentences = outcome.rows(PriorRow), []
    if own := [
        x for x in rows if x.diagnosis == verdicts.NEITHER and x.movement >= verdicts.MATTERS
    ]:
        sentences.append(f"Small changes to the {_names(own)} hardly matter, but large ones do.")
    if (
        table := outcome.tables.get(WorstCaseRow.table)
    ) is None or "influence" not in outcome.tables:
        return sentences
    if sum(not math.isnan(row.movement) for row in rows) < 2:
        return sentences
    influence = outcome.tables["influence"]
    alone = influence[~influence["hyperparameter"].isin(outcome.sweep.temper)]
    alone = alone.groupby("site")["movement"].max()
    far = table[table["end"] == "furthest"]
    # The furthest of all, and the site for which one prior at a time hides the most.
    hidden = far["movement"] - far["site"].map(alone).fillna(0)
    shown = [far["movement"].idxmax(), *[hidden.idxmax()] * int(hidden.max() >= verdicts.MATTERS)]
    for index in dict.fromkeys(shown):
        (row,), single = WorstCaseRow.of(far.loc[[index]]), alone.get(far["site"][index], 0)
        ranked = influence[influence["site"] == row.site]["hyperparameter"]
        psi = psi_columns(far.loc[[index]], list(ranked)).iloc[0].to_dict()
        sentences.append(
            f"Together, the priors move {row.scalar} by up to {max(row.movement, single):.1f} sd "
            f"({single:.1f} one at a time), furthest at {values_text(psi, outcome.results.centre)}"
            + (" (doubtful)." if row.doubtful else ".")
        )
    return sentences


def misfit_sentences(outcome: Outcome) -> list[str]:
    return [
        f"The {row.statistic} of {row.site} is {row.observed:.3g}, where simulated data give "
        f"{row.q5:.3g} to {row.q95:.3g}."
        for row in outcome.rows(PredictiveRow)
        if min(row.above, 1 - row.above) < verdicts.SURPRISING
    ]
