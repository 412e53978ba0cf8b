"""A study's results in a few lines, for the terminal, the report and W&B."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from vmp_ray.inference.draws.scalars import JOINT, varies
from vmp_ray.inference.verdicts import MOSTLY
from vmp_ray.questions.comparison.question import as_sampled
from vmp_ray.questions.comparison.rows import (
    AUTO,
    CorrectionRow,
    CostRow,
    GapRow,
    PosteriorRow,
    ReferenceRow,
)
from vmp_ray.questions.sensitivity.trust import describe_region
from vmp_ray.questions.upstream import largest_error
from vmp_ray.store.results import Choice, Outcome
from vmp_ray.store.rows import psi_columns

VALUES_HEADING = "hyperparameters"
ONE_RANGE_AT_A_TIME = "Each range is as good only with the others at their selected values."
UNMEASURED = "unknown"
_ROUNDING = 1e-5  # of a flow's densities, which are in single precision
BARE = (
    "Only the bare flow was measured, so the tables' draws are neither checked nor corrected. "
    "Those of sample are."
)
_METHOD_NAMES = {
    "vmp": "VMP",
    AUTO: "Corrected",
    "vp": "VP",
    "nuts": "NUTS",
    "folds": "Fold",
    "refinement": "Refinement",
}
_SOUND = "good", "corrected"
_RIVAL = (
    "That NUTS is this study's own, which suits any model. One that is tuned by hand can be "
    "several times quicker, and amortising then pays later."
)


def method_name(method: str) -> str:
    """A variant goes by its own name."""
    return _METHOD_NAMES.get(method, method)


def worst_marginals(distances: pd.DataFrame) -> pd.DataFrame:
    """For each point and method, the largest marginal distance beside the largest floor."""
    marginals = distances[distances["scalar"] != JOINT]
    floor = marginals.groupby(["point", "method"])["floor"].transform("max")
    ranked = marginals.assign(floor=floor).sort_values("distance")
    return ranked.groupby(["point", "method"]).tail(1).sort_index()


def _decimals(spread: float) -> int:
    """Enough decimal places to show two digits of a spread."""
    return min(max(1 - math.floor(math.log10(spread)), 0), 12) if 0 < spread < math.inf else 3


def estimate_text(value: float, se: float) -> str:
    return f"{value:z.{_decimals(se)}f} ± {se:.{_decimals(se)}f}"


def with_error(value: float, se: float) -> str:
    """With two digits of the error or, if there is none, three of the value."""
    if math.isnan(value):
        return UNMEASURED
    if math.isnan(se):
        return f"{value:.{_decimals(max(abs(value) / 10, _ROUNDING))}f}"
    return estimate_text(value, max(se, _ROUNDING))


def probability_text(probability: float, se: float, *, is_doubtful: bool) -> str:
    return f"{probability:.3f} ± {max(se, 0.001):.3f}{' (doubtful)' if is_doubtful else ''}"


def interval_text(middle: float, low: float, high: float) -> str:
    digits = _decimals((high - low) / 4)
    return f"{middle:z.{digits}f} ({low:z.{digits}f} to {high:z.{digits}f})"


def mean_and_sd(mean: float, sd: float) -> str:
    return f"{mean:.{_decimals(sd)}f} ({sd:.{_decimals(sd)}f})"


def comparison_table(outcome: Outcome) -> pd.DataFrame:
    """A row of text for each compared value. Empty if nothing was compared."""
    tables = outcome.tables
    rows: dict[str, dict[str, str]] = {
        point: {VALUES_HEADING: point} for point in outcome.results.points
    }
    for gap in outcome.rows(GapRow):
        rows[gap.point][f"gap, stage {gap.stage}"] = with_error(gap.gap, gap.se)
    if "distances" in tables:
        distances = tables["distances"].query("method in ('vmp', 'vp', 'auto')")
        joint = distances[distances["scalar"] == JOINT]
        for heading, digits, part in (
            ("worst W1", 3, worst_marginals(distances)),
            ("joint W2", 2, joint),
        ):
            methods = "/".join(method_name(method) for method in part["method"].unique())
            for point, at_point in part.groupby("point"):
                values = (*at_point["distance"], at_point["floor"].iloc[0])
                text = " / ".join(f"{value:.{digits}f}" for value in values)
                rows[str(point)][f"{heading}: {methods}/floor"] = text
    for reference in outcome.rows(ReferenceRow):
        rows[reference.point]["NUTS"] = "converged" if reference.converged else "NOT CONVERGED"
    table = pd.DataFrame(rows.values()).fillna("missing")
    return table if len(table.columns) > 1 else pd.DataFrame()


def evidence_table(outcome: Outcome) -> pd.DataFrame:
    """A row of text for each compared value and stage, if the run has any log evidence."""
    if "approximation_gap" not in outcome.tables.get(GapRow.table, ()):
        return pd.DataFrame()
    return pd.DataFrame(
        {
            VALUES_HEADING: row.point,
            "stage": str(row.stage),
            "log evidence": with_error(row.log_evidence, row.log_evidence_se),
            "approximation gap": with_error(row.approximation_gap, row.approximation_se),
            "amortisation gap": with_error(row.gap, row.se),
        }
        for row in outcome.rows(GapRow)
    )


def cost_sentences(outcome: Outcome) -> list[str]:
    sentences = []
    for cost in outcome.rows(CostRow):
        seconds, name = cost.seconds_per_psi, method_name(cost.method)
        each = f"{seconds:.{'0f' if seconds >= 10 else '2g'}} s"
        draws = f"{cost.effective_draws:,} effective draws" if cost.effective_draws else "the draws"
        if cost.method == "vmp":
            searched = cost.search_seconds
            search = f" after a search of {searched:.0f} s" if searched else ""
            sentences.append(
                f"The VMP took {cost.seconds_once:.0f} s{search}, "
                f"then {each} for {draws} at each value."
            )
        elif math.isinf(cost.break_even):
            sentences.append(f"{name} takes {each} for each value, so amortising does not pay.")
        else:
            alone, with_search = cost.break_even, cost.break_even_with_search
            sentences.append(
                f"{name} takes {each} for each value, so amortising pays from {alone:.0f} "
                + ("value" if alone == 1 else "values")
                + (f" ({with_search:.0f} with the search)." if with_search != alone else ".")
            )
        if cost.method == "nuts":
            sentences.append(_RIVAL)
    if sentences and any(row.verdict not in _SOUND for row in outcome.rows(CorrectionRow)):
        sentences.append("Some of the VMP's draws were doubtful, so these times flatter it.")
    return sentences


def posterior_table(outcome: Outcome, limit: int) -> pd.DataFrame:
    """The mean and sd of the first scalars, corrected, with a column for each compared value."""
    if "posteriors" not in outcome.tables:
        return pd.DataFrame()
    rows: dict[str, dict[str, str]] = {}
    for row in PosteriorRow.of(as_sampled(outcome.tables["posteriors"], outcome.tables)):
        if not varies(np.array(row.sd), np.array([row.mean]), 0):
            continue  # such as the observed rows of an obs_mask
        cells = rows.setdefault(row.scalar, {"mean (sd)": row.scalar})
        cells[row.point] = mean_and_sd(row.mean, row.sd)
    return pd.DataFrame(list(rows.values())[:limit])


def selected_values(result: Choice, digits: int) -> list[str]:
    """Each hyperparameter's value, with the range that is as good."""
    texts = []
    for name, value in result.psi.items():
        ends = [f"{end:.{digits}g}" for end in result.region.get(name, ())]
        remark = f"as good from {' to '.join(ends)}" if ends else "held"
        texts.append(f"{name} = {value:.{digits}g} ({remark})")
    return texts


def _corrections(values: str, needing: Sequence[str]) -> str:
    corrected = needing.count("corrected")
    left = f", and could not be at {len(needing) - corrected}" if corrected < len(needing) else ""
    return f"Its draws were corrected at {corrected} of {values}{left}."


def upstream_sentences(outcome: Outcome) -> list[str]:
    if not (worst := largest_error(outcome.tables)):
        return []
    claims = " The ± of each probability includes that error." if outcome.sweep.claims else ""
    return [
        f"This is the cut posterior, given {worst.rows:,} rows of upstream draws. Having only so "
        f"many leaves a standard error of up to {worst.se_in_sds:.2g} sd in a posterior mean, for "
        f"{worst.scalar}.{claims}"
    ]


def trust_sentence(outcome: Outcome) -> str:
    """What was checked. The warnings carry the bad news."""
    if outcome.sweep.compare and outcome.sweep.compare.bare:
        return BARE
    if (trust := outcome.tables.get("trust")) is None or outcome.results.mode_doubts:
        return ""
    marks = outcome.sliders.marks if outcome.sliders else []
    marks = marks or [row.verdict for row in outcome.rows(CorrectionRow)]
    count, failed = trust["point"].nunique(), trust["point"][trust["verdict"] != "good"].nunique()
    sentences = []
    if outcome.sweep.upstream and not outcome.results.anchors:
        return ""
    if anchors := outcome.results.anchors:
        where = f" at {anchors} hyperparameter values" if anchors > 1 else ""
        passed = f", and pass their checks at all {count} that were followed" if count > 1 else ""
        pooled = f"The draws come from chains{where}{'' if failed else passed}."
        return f"{pooled} No flow was needed. A mode could still be missed."
    if not failed:
        where = f" at all {count} hyperparameter values that were checked" if count > 1 else ""
        sentences.append(f"The VMP passes the importance check{where}.")
    elif "corrected" in marks:
        where = f" at {failed} of the {count} values that were checked" if count > 1 else ""
        if count > 1 and failed < MOSTLY * count:
            places = trust.assign(fails=trust["verdict"] != "good")
            places = places.sort_values("fails", kind="stable").drop_duplicates(
                "point", keep="last"
            )
            psi = psi_columns(places, list(outcome.manifest.ranges))
            where += f": {describe_region(psi, places['fails'])}"
        sentences.append(f"The bare VMP does not pass the importance check{where}.")
    if outcome.sliders and (others := [mark for mark in marks if mark != "good"]) and sentences:
        sentences.append(_corrections(f"the sliders' {len(marks)} values", others))
    elif "corrected" in marks:
        shown = "the values in the table posteriors"
        sentences.append(_corrections(shown, [mark for mark in marks if mark != "good"]))
    return " ".join([*sentences, "A mode could still be missed."]) if sentences else ""
