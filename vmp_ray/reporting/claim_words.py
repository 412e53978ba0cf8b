"""What a study found of each claim, in words."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from vmp_ray.inference.analysis.tipping import normal_scores
from vmp_ray.inference.verdicts import CLAIM_LEVELS, MAIN_LEVEL
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import ClaimRow, TippingRow, psi_columns

_NAMED = 4  # hyperparameters in one sentence
_ROUGH = 0.005  # of a range: a tipping point's error from which it is shown


def values_text(psi: Mapping[str, float], centre: Mapping[str, float]) -> str:
    """Those that are off the centre, with the first few named."""
    moved = [f"{name}={x:.3g}" for name, x in psi.items() if not math.isclose(x, centre[name])]
    rest = len(moved) - _NAMED
    if rest > 1:
        return f"{', '.join(moved[:_NAMED])} and {rest} other changes"
    return ", ".join(moved) or "the centre"


def centre_text(outcome: Outcome) -> str:
    centre = outcome.results.centre
    if "priors" in outcome.tables and set(centre.values()) == {1}:
        return "for the model as written"
    if not centre or len(centre) > _NAMED:
        return "at the centre of the ranges" if centre else "for this model"
    return "at " + ", ".join(f"{name}={value:.3g}" for name, value in centre.items())


def by_importance(outcome: Outcome, claim: str) -> list[str]:
    """The hyperparameters, by how far each moves the claim's probability."""
    rows = outcome.tables["claims"].query("claim == @claim and kind == 'line'")
    reach = rows.groupby("hyperparameter", sort=False)["probability"].agg(
        lambda own: np.ptp(normal_scores(own.to_numpy()))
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
    if not 0.0005 < row.probability < 0.9995:
        return "over 0.999" if row.probability > 0.5 else "under 0.001"
    return f"{row.probability:.3f} ± {max(row.se, 0.001):.3f}"


def _sentences(outcome: Outcome, claim: str, rows: pd.DataFrame) -> str:
    (centre,), lowest = (ClaimRow.of(rows[rows["kind"] == own]) for own in ("centre", "lowest"))
    doubt = " Some of these figures are doubtful." * bool(rows["doubtful"].any())
    if not lowest:
        return f"{claim} has a probability of {_probability(centre)}.{doubt}"
    names, holds = by_importance(outcome, claim), centre.probability >= MAIN_LEVEL
    conditions = [text for name in names for text in _exceptions(outcome, claim, name, holds)]
    if len(conditions) > _NAMED:
        conditions[_NAMED - 1 :] = [f"in {len(conditions) - _NAMED + 1} other cases"]
    kept = (
        f"keeps a probability above {MAIN_LEVEL}"
        if holds
        else f"has a probability below {MAIN_LEVEL}"
    )
    if conditions:
        opening = f"{kept} unless {', or '.join(conditions)}"
    elif not holds:
        opening = f"{kept} along every range"
    elif levels := [own for own in CLAIM_LEVELS if MAIN_LEVEL <= own <= lowest[0].probability]:
        opening = f"keeps a probability above {max(levels)} over the whole range"
    else:
        opening = f"{kept} while one hyperparameter moves at a time, but not when several do"
    psi = psi_columns(rows[rows["kind"] == "lowest"], names).iloc[0].to_dict()
    least = (
        f", and lowest, {_probability(lowest[0])}, at {values_text(psi, outcome.results.centre)}"
    )
    least *= _probability(lowest[0]) != _probability(centre)
    return f"{claim} {opening}. It is {_probability(centre)} {centre_text(outcome)}{least}.{doubt}"


def _exceptions(outcome: Outcome, claim: str, name: str, holds: bool) -> Iterator[str]:
    """The stretches of one range on which the claim is on the other side of the main level."""
    span = float(np.ptp(outcome.manifest.ranges[name]))

    def number(row: TippingRow) -> str:
        digits = max(2, 3 + math.floor(math.log10(abs(row.value) / span))) if row.value else 2
        return f"{float(f'{row.value:.{digits}g}'):g}" + f" (± {row.se:.1g})" * (
            row.se > _ROUGH * span
        )

    own = [
        row
        for row in outcome.rows(TippingRow)
        if (row.claim, row.hyperparameter, row.level) == (claim, name, MAIN_LEVEL)
    ]
    for n, row in enumerate(own):
        if (row.holds == "above") != holds:  # such a stretch begins here
            end = f"between {number(row)} and {number(own[n + 1])}" if own[n + 1 :] else ""
            yield f"{name} is {end or f'above {number(row)}'}"
        elif not n:
            yield f"{name} is below {number(row)}"
