"""What a study found of each claim, in words.

A curve changes one hyperparameter, at some of its values, and a search finds only a bound.
No sentence may say more than that.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from vmp_ray.inference.analysis.tipping import normal_scores
from vmp_ray.inference.psi.domain import describe
from vmp_ray.inference.psi.hyperparameters import is_width
from vmp_ray.inference.psi.rho import Rho, flattened
from vmp_ray.inference.verdicts import MAIN_LEVEL, side_of_level
from vmp_ray.questions.claims.question import ClaimRow, TippingRow
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import psi_columns

_SIDES = {1: "above", -1: "below"}
_NAMED = 4  # hyperparameters in one sentence
_ROUGH = 0.005  # of a range: a tipping point's error from which it is shown


def values_text(psi: Mapping[str, float], centre: Mapping[str, float]) -> str:
    """Those that are off the centre, with the first few named."""
    moved = [f"{name}={x:.3g}" for name, x in psi.items() if not math.isclose(x, centre[name])]
    rest = len(moved) - _NAMED
    if rest > 1:
        return f"{', '.join(moved[:_NAMED])} and {rest} other changes"
    return ", ".join(moved) or "the centre"


def listing(names: list[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def is_as_written(outcome: Outcome, psi: Mapping[str, float] | None = None) -> bool:
    """Whether the centre, or psi, is the user's model: only widths and powers are set, all to 1."""
    temper = outcome.sweep.temper
    fixed = {
        name: value
        for name, value in flattened(outcome.sweep.hyperparameters).items()
        if not isinstance(value, Rho) and ("." in name or name in temper)
    }
    return "priors" in outcome.tables and all(
        (is_width(name.rsplit("[", 1)[0]) or name in temper) and math.isclose(value, 1)
        for name, value in {**fixed, **(psi or outcome.results.centre)}.items()
    )


def place_text(outcome: Outcome, psi: Mapping[str, float]) -> str:
    """`describe` takes widths of 1 for the model as written, though a fixed value may change it."""
    if set(psi.values()) == {1} and not is_as_written(outcome, psi):
        return ", ".join(f"{name}=1" for name in psi)
    return describe(psi, 4)


def centre_text(outcome: Outcome) -> str:
    centre = outcome.results.centre
    if is_as_written(outcome):
        return "for the model as written"
    if len(centre) > _NAMED:
        return "at the centre"
    return "at " + ", ".join(f"{name}={value:.3g}" for name, value in centre.items())


def by_importance(outcome: Outcome, claim: str) -> list[str]:
    """The hyperparameters, by how far each moves the claim's probability."""
    rows = outcome.tables["claims"].query("claim == @claim and kind == 'line'")
    reach = rows.groupby("hyperparameter", sort=False)["probability"].agg(
        lambda line: np.ptp(normal_scores(line.to_numpy()))
    )
    return list(reach.sort_values(ascending=False, kind="stable").index)


def claim_sentences(outcome: Outcome) -> list[str]:
    if (table := outcome.tables.get("claims")) is None:
        return []
    return [
        _sentences(outcome, str(claim), rows)
        for claim, rows in table.groupby("claim", sort=False)
        if "centre" in set(rows["kind"])
    ]


def _probability(row: ClaimRow) -> str:
    if min(row.probability, 1 - row.probability) + 2 * row.se < 0.001:
        return "over 0.999" if row.probability > 0.5 else "under 0.001"
    return f"{row.probability:.3f} ± {max(row.se, 0.001):.3f}"


def _sentences(outcome: Outcome, claim: str, rows: pd.DataFrame) -> str:
    (centre,) = ClaimRow.of(rows[rows["kind"] == "centre"])
    lines = rows[rows["kind"] == "line"]
    if lines.empty:
        sentences = [f"{claim} has a probability of {_probability(centre)}."]
    else:
        side = side_of_level(centre.probability, centre.se)
        where = f"{_SIDES[side]} {MAIN_LEVEL}" if side else f"too near {MAIN_LEVEL} to call"
        sentences = [
            f"{claim} has a probability {where} {centre_text(outcome)}: {_probability(centre)}.",
            *_along_lines(outcome, claim, lines, side),
            _lowest(outcome, claim, rows, centre),
        ]
    if rows["doubtful"].any():
        sentences.append("Some of these figures are doubtful.")
    return " ".join(sentences)


def _along_lines(outcome: Outcome, claim: str, lines: pd.DataFrame, side: int) -> Iterator[str]:
    """Where one hyperparameter alone takes the claim off the side that the centre is on."""
    names = by_importance(outcome, claim)
    subject = "With one change at a time, it" if len(names) > 1 else "It"
    if not side:  # noise then decides where a curve crosses the level
        low, high = lines["probability"].agg(["min", "max"])
        yield f"{subject} runs from {low:.3f} to {high:.3f} at the values tried."
        return
    conditions, undecided, other_side = [], [], f"{_SIDES[-side]} {MAIN_LEVEL}"
    for name in names:
        line = lines[lines["hyperparameter"] == name]
        sides = side_of_level(line["probability"], line["se"])
        found = list(_stretches(outcome, claim, name, line["value"][sides == -side]))
        conditions += found
        if not found and (sides != side).any():
            undecided.append(name)
    if len(conditions) > _NAMED:
        conditions[_NAMED - 1 :] = [f"in {len(conditions) - _NAMED + 1} other cases"]
    if conditions:
        yield f"{subject} is {other_side} if {', or '.join(conditions)}."
    elif not undecided:
        change = "single change" if len(names) > 1 else f"value of {names[0]}"
        yield f"No {change} that was tried takes it {other_side}."
    if undecided:
        which = f"{len(undecided)} of the ranges" if len(undecided) > _NAMED else listing(undecided)
        yield f"Along {which} it comes too near {MAIN_LEVEL} to call."
    if len(names) > 1 and conditions:
        yield "Several smaller changes together may also tip it."
    elif len(names) > 1 and side < 0:
        yield f"Several together may take it {other_side}."


def _lowest(outcome: Outcome, claim: str, rows: pd.DataFrame, centre: ClaimRow) -> str:
    names, found = by_importance(outcome, claim), rows[rows["kind"] == "lowest"]
    (lowest,) = ClaimRow.of(found)
    opening = "With changes combined, the" if len(names) > 1 else "The"
    text = f"{opening} lowest that a search found is {_probability(lowest)}"
    if _probability(lowest) != _probability(centre):
        psi = psi_columns(found, names).iloc[0].to_dict()
        text += f", at {values_text(psi, outcome.results.centre)}"
    was_above = side_of_level(centre.probability, centre.se) > 0
    if was_above and not side_of_level(lowest.probability, lowest.se):
        text += f", which is too near {MAIN_LEVEL} to call"
    return f"{text}."


def _stretches(outcome: Outcome, claim: str, name: str, tipped: pd.Series) -> Iterator[str]:
    """Those between tipping points that hold one of the values which clearly tip the claim."""
    span = float(np.ptp(outcome.manifest.ranges[name]))

    def number(row: TippingRow) -> str:
        digits = max(2, 3 + math.floor(math.log10(abs(row.value) / span))) if row.value else 2
        text = f"{float(f'{row.value:.{digits}g}'):g}"
        return f"{text} (± {row.se:.1g})" if row.se > _ROUGH * span else text

    tips = [
        row
        for row in outcome.rows(TippingRow)
        if (row.claim, row.hyperparameter, row.level) == (claim, name, MAIN_LEVEL)
    ]
    if not tips:
        return
    for n in np.unique(np.searchsorted([row.value for row in tips], tipped)):
        if not n:
            yield f"{name} is below {number(tips[0])}"
        elif n == len(tips):
            yield f"{name} is above {number(tips[-1])}"
        else:
            yield f"{name} is between {number(tips[n - 1])} and {number(tips[n])}"
