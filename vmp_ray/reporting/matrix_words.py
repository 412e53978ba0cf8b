"""A matrix's results in words and short tables, for the terminal and the report."""

from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.questions.claims.question import ClaimRow
from vmp_ray.questions.comparison.scores import over_seeds
from vmp_ray.reporting.claim_words import listing
from vmp_ray.reporting.summary import probability_text, with_error
from vmp_ray.store.results import Outcome
from vmp_ray.study.matrix import MatrixOutcome
from vmp_ray.sweep.matrix import value_text

TITLES = {
    "gap_1": "Amortisation gap, stage 1 (nats)",
    "gap_2": "Amortisation gap, stage 2 (nats)",
    "distance": "Worst marginal W1 to NUTS (sds)",
    "divergence": "Both gaps, over the stages (nats)",
    "loss": "Negative ELBO, stage 1 (nats)",
}
_HEADINGS = {
    "gap_1": "amortisation: gap, stage 1",
    "gap_2": "amortisation: gap, stage 2",
    "approximation_gap_1": "approximation: gap, stage 1",
    "approximation_gap_2": "approximation: gap, stage 2",
    "distance": "worst W1: to NUTS",
}
_ERRORS = {
    "distance": "the distance to NUTS",
    "divergence": "the sum of the gaps",
    "loss": "stage one's negative ELBO",
}
_NAMED = 6  # cells of one front, and fronts


def spaced(count: int, most: int) -> np.ndarray:
    """The places of a few of so many things, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def shown_measures(matrix: MatrixOutcome) -> list[str]:
    """That are set against each key."""
    return [name for name in ("gap_1", "gap_2", "distance") if name in matrix.scores.seeds]


def opening(matrix: MatrixOutcome) -> list[str]:
    keys, count = list(matrix.crossing.values), len(matrix.cells)
    sentences = [f"The matrix of {listing(keys)} has {count:,} {'cells' if count > 1 else 'cell'}."]
    if not shown_measures(matrix):
        if len(matrix.scores.posterior_keys) < len(keys) and matrix.outcomes:
            sentences.append("No gap was measured. Add compare.methods=[vp,nuts] to the sweep.")
        return sentences
    counts = np.isfinite(matrix.scores.seeds["weights"]).sum(axis=1)
    seeds = " to ".join(dict.fromkeys(map(str, (counts[counts > 0].min(), counts.max()))))
    errors = f"with its standard error over {seeds} seeds" if counts.max() > 1 else "from one seed"
    sentences.append(
        f"Each figure is of the bare VMP, and is a mean over the compared values, {errors}."
    )
    if "gap_1" in matrix.scores.seeds:
        sentences.append(
            "The amortisation gap is how far its ELBO lies below that of a refit with the same "
            "flow and steps, and the approximation gap how far the refit's lies below the log "
            "evidence."
        )
    if not _have_same_points(list(matrix.outcomes.values())):
        sentences.append(
            "The cells were compared at different hyperparameter values, which may explain some "
            "of their differences. List the same ones under compare.at."
        )
    return sentences


def _have_same_points(outcomes: list[Outcome]) -> bool:
    """A hyperparameter may be fixed in one cell, and have a range in another."""
    found = set()
    for outcome in outcomes:
        fixed = outcome.sweep.fixed_values
        points = (fixed | point for point in outcome.results.points.values())
        found.add(frozenset(frozenset(point.items()) for point in points))
    return len(found) < 2


def cell_table(matrix: MatrixOutcome) -> pd.DataFrame:
    """A row of text for each cell. A colon divides a long heading."""
    scores, rows = matrix.tables["cells"], []
    has_failures = (scores["status"] != "finished").any()
    for cell, score in zip(matrix.cells, scores.to_dict("records"), strict=True):
        row = {key: value_text(value) for key, value in cell.values.items()}
        if outcome := matrix.outcomes.get(cell):
            row |= _figures(score) | _claims(outcome)
        if has_failures:
            row["status"] = score["status"]
        rows.append(row)
    return pd.DataFrame(rows).fillna("")


def _figures(score: dict[Any, Any]) -> dict[str, str]:
    row = {}
    if np.isfinite(score.get("weights", np.nan)):
        row = {"weights": f"{score['weights']:,.0f}", "seconds": f"{score['seconds']:.3g}"}
    for name, heading in _HEADINGS.items():
        if name in score:
            row[heading] = with_error(score[name], score[f"{name}_se"])
    if np.isfinite(score.get("floor", np.nan)):
        row["noise: floor"] = f"{score['floor']:.2g}"
    return row


def _claims(outcome: Outcome) -> dict[str, str]:
    headings = {"centre": "at the centre", "lowest": "lowest found"}
    return {
        f"P({row.claim}): {headings[row.kind]}": probability_text(
            row.probability, row.se, is_doubtful=row.doubtful
        )
        for row in outcome.rows(ClaimRow)
        if row.kind in headings
    }


def front_sentences(matrix: MatrixOutcome) -> list[str]:
    scores, sentences = matrix.scores, []
    fronts, posterior = list(scores.fronts()), scores.posterior_keys
    for front in fronts[:_NAMED]:
        seconds = over_seeds(scores.seeds["seconds"]).mean
        errors = over_seeds(scores.seeds[front.measure])
        efforts = [key for key in matrix.crossing.values if key not in posterior]
        named = spaced(len(front.best), _NAMED)
        steps = [
            f"{matrix.cells[n].part(efforts).label} ({seconds[n]:.3g} s, "
            f"{with_error(errors.mean[n], errors.se[n])})"
            for n in front.best[named]
        ]
        where = f" for {matrix.cells[front.cells[0]].part(posterior).label}" if posterior else ""
        some = f"has {len(front.best)} cells, among them" if len(named) < len(front.best) else "is"
        sentences.append(
            f"The front of {_ERRORS[front.measure]} against the seconds of training{where} {some}: "
            f"{'; '.join(steps)}."
        )
    if fronts:
        more = " The table cells marks the other fronts." if len(fronts) > _NAMED else ""
        sentences.append(
            "A cell is on a front if no other has both a lower mean time and a lower mean error, "
            f"so chance can decide between cells that are close.{more}"
        )
    return sentences
