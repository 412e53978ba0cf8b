"""A simulation study's verdict, in a designer's words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.inference.verdicts import COVERAGE
from vmp_ray.questions.simulation.rows import CalibrationRow, OperatingRow, RecoveryRow
from vmp_ray.reporting.phrases import listing
from vmp_ray.store.results import Outcome
from vmp_ray.store.rows import psi_columns
from vmp_ray.sweep.claims import parse_claim
from vmp_ray.sweep.schema import Simulate

OF_REAL_DATA = "With the real data:"
_NAMED, _LONGEST_TRUTH = 3, 60  # things in one sentence, and letters
_CLEAR = 2  # standard errors


def section_of(outcome: Outcome) -> Simulate:
    return outcome.sweep.simulate or Simulate()


def truth_text(outcome: Outcome, number: int) -> str:
    if not (truths := section_of(outcome).truth):
        return "truths from the prior"
    pairs = (
        f"{n}={x:g}" if isinstance(x, float) else f"{n}={x}" for n, x in truths[number].items()
    )
    text = ", ".join(pairs)
    return text if 0 < len(text) <= _LONGEST_TRUTH else f"truth {number}"


def lines(outcome: Outcome, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each hyperparameter, the longest run of rows in which it alone moves, as the column x."""
    names = sorted(outcome.manifest.ranges, key=lambda name: name not in outcome.sweep.temper)
    psi, found = psi_columns(table, names), {}
    for name in names:
        others = [psi[other] for other in names if other != name] or [np.zeros(len(psi))]
        longest = max((x for _, x in psi[name].groupby(others)), key=pd.Series.nunique)
        if longest.nunique() > 1:
            found[name] = (
                table.loc[longest.index].assign(x=longest).sort_values(["x"], kind="stable")
            )
    return found


def _rate_line(outcome: Outcome, table: pd.DataFrame) -> tuple[str, pd.DataFrame] | None:
    along = lines(outcome, table).items()
    return next(((name, rows) for name, rows in along if name in outcome.sweep.temper), None)


def _is_bayes(outcome: Outcome, table: pd.DataFrame) -> pd.Series:
    sweep = outcome.sweep
    varied = psi_columns(table, [name for name in sweep.temper if name in outcome.manifest.ranges])
    are_fixed_at_1 = all(sweep.fixed_values.get(name, 1) == 1 for name in sweep.temper)
    return (varied == 1).all(axis=1) & are_fixed_at_1


def at_main_value(outcome: Outcome, table: pd.DataFrame) -> pd.DataFrame:
    """The rows at the value nearest to the centre, among Bayes posteriors if there are any."""
    if (is_bayes := _is_bayes(outcome, table)).any():
        table = table[is_bayes]
    psi, centre = psi_columns(table, list(outcome.manifest.ranges)), outcome.results.centre
    distance = pd.Series(0.0, table.index)
    for name, (low, high) in outcome.manifest.ranges.items():
        distance += (psi[name] - centre[name]).abs() / (high - low)
    return table[table["point"] == table["point"][distance.idxmin()]]


def _place(outcome: Outcome, row: Any) -> str:
    return f" at {row.point}" if outcome.manifest.ranges else ""


def _figure(value: float, se: float) -> str:
    return f"{value:.3f} ± {max(se, 0.001):.3f}"


def _rates(outcome: Outcome, rows: pd.DataFrame) -> str:
    words = [f"{_figure(x.rate, x.se)} ({truth_text(outcome, x.truth)})" for x in rows.itertuples()]  # type: ignore[arg-type]
    return listing(
        [*words[:_NAMED], f"{len(words) - _NAMED} more in the table"] if words[_NAMED:] else words
    )


def _other_rates(outcome: Outcome, rows: pd.DataFrame) -> Iterator[str]:
    """At one value, of the truths at which the claim is not always false."""
    if len(true := rows[rows["true_share"] == 1]):
        yield f"The power there is {_rates(outcome, true)}."
    if len(mixed := rows[~rows["true_share"].isin([0, 1])]):
        figures = _rates(outcome, mixed)
        yield f"The rate of success there, whether or not the claim is true, is {figures}."


def _worst(nulls: pd.DataFrame, by: str) -> pd.DataFrame:
    """At each value, the truth with the highest type I error. A failed fit counts as an error."""
    bounded = nulls.assign(rate=nulls["rate"] + nulls["failed"] / nulls["count"])
    return bounded.loc[bounded.groupby(by)["rate"].idxmax()]


def _largest_rate(outcome: Outcome, name: str, line: pd.DataFrame, alpha: float) -> Iterator[str]:
    worst = _worst(line[line["true_share"] == 0], "x")
    is_kept, is_near = worst["rate"] <= alpha, (worst["rate"] - alpha).abs() < _CLEAR * worst["se"]
    aim = f"keeps the type I error at or under {alpha:g} at the given truths"
    if is_kept.any():
        best = worst[is_kept].tail(1)
        value = best["x"].item()
        yield f"The largest {name} tried that {aim} is {value:g}."
        yield f"At {best['point'].item()}, its highest is {_rates(outcome, best)}."
    else:
        best = worst.nsmallest(1, "rate")
        value = best["x"].item()
        yield f"No {name} that was tried {aim}."
        yield f"It comes nearest at {best['point'].item()}, with {_rates(outcome, best)}."
    yield from _other_rates(outcome, line[line["x"] == value])
    if is_kept.any() and len(beyond := worst[worst["x"] > value].head(1)):
        figure = _rates(outcome, beyond)
        yield f"At {name}={beyond['x'].item():g}, the type I error reaches {figure}."
    if is_kept.any() and len(lower := worst["x"][~is_kept & ~is_near & (worst["x"] < value)]):
        yield f"It is too high at a smaller value, {name}={lower.max():g}."
    if len(unsure := worst["x"][is_near & ((worst["x"] >= value) | ~is_kept.any())]):
        values = listing([f"{x:g}" for x in unsure])
        yield (
            f"At {name}={values} the type I error is within {_CLEAR} standard errors of {alpha:g}, "
            "so more data sets could change this answer."
        )


def _rate_sentences(outcome: Outcome, rows: pd.DataFrame) -> Iterator[str]:
    section = section_of(outcome)
    alpha, nulls = section.allowed_error, rows[rows["true_share"] == 0]
    line = _rate_line(outcome, rows)
    if line and len(nulls):
        yield from _largest_rate(outcome, *line, alpha)
    else:
        here = at_main_value(outcome, rows)
        place = _place(outcome, here.iloc[0])
        if len(nulls):
            errors = _worst(here[here["true_share"] == 0], "truth").sort_values("rate")[::-1]
            yield f"The type I error{place} is {_rates(outcome, errors)}."
        for sentence in _other_rates(outcome, here):
            yield sentence if len(nulls) else sentence.replace(" there", place, 1)
        if section.truth and not len(nulls):
            yield "No truth is known to make the claim false, so no type I error was measured."
    if len(nulls) and nulls["point"].nunique() > (line[1]["point"].nunique() if line else 1):
        worst = _worst(nulls, "point")
        highest = worst.nlargest(1, "rate")
        yield (
            f"The type I error is above {alpha:g} at {(worst['rate'] > alpha).sum()} of all "
            f"{len(worst)} values tried, and highest at {highest['point'].item()}: "
            f"{_rates(outcome, highest)}."
        )
    if nulls["failed"].any():
        yield "Each failed fit is counted here as a type I error."


def _claim_sentences(outcome: Outcome, claim: str, rows: pd.DataFrame) -> list[str]:
    section, (answer, *rest) = section_of(outcome), _rate_sentences(outcome, rows)
    each = " for each truth" if section.truth[1:] else ""
    return [
        f"For {claim}, {answer[0].lower()}{answer[1:]}",
        *rest,
        f"A success is a probability above {section.level:g}, and {rows['count'].min():,} data "
        f"sets were simulated{each}.",
    ]


def main_scalars(outcome: Outcome, table: pd.DataFrame) -> list[str]:
    """Those that the claims name, or else them all, with the lowest coverage first."""
    terms = {x.replace(" ", "") for c in outcome.sweep.claims for x in parse_claim(c).terms}
    ranked = list(
        table.groupby("scalar", sort=False)["coverage_90"].min().sort_values(kind="stable").index
    )
    return [name for name in ranked if name.replace(" ", "") in terms] or ranked


def _crossing(x: np.ndarray, excess: np.ndarray) -> float:
    """The last value at which the excess is 0, by interpolation, or else the nearer end."""
    if not len(others := np.flatnonzero((excess >= 0) != (excess[-1] >= 0))):
        return float(x[0] if abs(excess[0]) < abs(excess[-1]) else x[-1])
    last = others[-1]
    return float(
        x[last] + (x[last + 1] - x[last]) * excess[last] / (excess[last] - excess[last + 1])
    )


def _coverage_along(name: str, rows: pd.DataFrame) -> str:
    x, coverage, se = (rows[column].to_numpy() for column in ("x", "coverage_90", "coverage_se"))
    excess, last = (
        coverage - COVERAGE,
        f"{_figure(coverage[-1], se[-1])} at {rows['point'].iloc[-1]}",
    )
    if abs(excess[-1]) < _CLEAR * se[-1]:
        return f"cover {last}, which is within error of 90%"
    if np.all((excess >= 0) == (excess[-1] >= 0)):
        side, nearest = "more" if excess[-1] > 0 else "less", np.abs(excess).argmin()
        return (
            f"cover {side} than 90% at every {name} tried. The nearest is "
            f"{_figure(coverage[nearest], se[nearest])}, at {name}={x[nearest]:g}"
        )
    low, high = sorted(_crossing(x, excess + sign * _CLEAR * se) for sign in (-1, 1))
    return (
        f"cover 90% at {name}={_crossing(x, excess):.2g} ({low:.2g} to {high:.2g} within error, "
        f"interpolated), and {last}"
    )


def coverage_sentences(outcome: Outcome) -> list[str]:
    """For the truths and scalars whose coverage is lowest."""
    if (table := outcome.tables.get(RecoveryRow.table)) is None:
        return []
    table = table[table["scalar"].isin(main_scalars(outcome, table))]
    name, rows = _rate_line(outcome, table) or ("", at_main_value(outcome, table))
    curves = sorted(
        (x for _, x in rows.groupby(["truth", "scalar"], sort=False)),
        key=lambda x: x["coverage_90"].iloc[-1],
    )
    sentences = []
    for curve in curves[:_NAMED]:
        row = curve.iloc[-1]
        found = f"cover {_figure(row.coverage_90, row.coverage_se)}{_place(outcome, row)}"
        sentences.append(
            f"With {truth_text(outcome, row.truth)}, the 90% intervals of {row.scalar} "
            f"{_coverage_along(name, curve) if name else found}."
        )
    if curves[_NAMED:]:
        sentences.append(f"These are the {_NAMED} lowest of {len(curves)} in the table recovery.")
    return sentences


def calibration_sentences(outcome: Outcome) -> list[str]:
    if (table := outcome.tables.get(CalibrationRow.table)) is None:
        return []
    section, is_bayes, sentences = section_of(outcome), _is_bayes(outcome, table), []
    tested = table[is_bayes] if is_bayes.any() else table
    values, failing = tested["point"].nunique(), tested[~tested["passes"]].sort_values("p_value")
    begun = f"Simulation-based calibration, on {tested['count'].min():,} data sets,"
    if failing.empty:
        where = f" at all {values} values" if values > 1 else _place(outcome, tested.iloc[0])
        scalars = tested["scalar"].unique()
        which = f"all {len(scalars)} scalars" if len(scalars) > 1 else scalars[0]
        sentences.append(f"{begun} passes for {which}{where}.")
    else:
        names, worst = list(failing["scalar"].unique()), failing.iloc[0]
        named = listing(
            [*names[:_NAMED], f"{len(names) - _NAMED} more"] if names[_NAMED:] else names
        )
        p_value = f"{worst.p_value:.1g}" if worst.p_value > 1e-6 else "under 1e-06"
        sentences.append(
            f"{begun} fails for {named}. The least p-value is {p_value}{_place(outcome, worst)}."
        )
        if section.keep:
            sentences.append("Some sites kept their real data, so a right posterior can fail too.")
        elif section.model:
            sentences.append(f"The posterior is not calibrated for data from {section.model}.")
        elif is_bayes.any():
            sentences.append("The data came from this model, so some posteriors were not right.")
    if len(others := table[~is_bayes]):
        failed, count = others["point"][~others["passes"]].nunique(), others["point"].nunique()
        found = f"It fails at {failed} of the {count} such values."
        if count == 1:
            found = f"It {'fails' if failed else 'passes'}{_place(outcome, others.iloc[0])}."
        sentences.append(
            f"With a learning rate other than 1, even a right posterior need not pass. {found}"
        )
    return sentences


def rates_by_claim(outcome: Outcome) -> dict[str, pd.DataFrame]:
    """At the verdict's level."""
    if (table := outcome.tables.get(OperatingRow.table)) is None:
        return {}
    of_level = table[np.isclose(table["level"], section_of(outcome).level, rtol=1e-12)]
    return {str(claim): rows for claim, rows in of_level.groupby("claim", sort=False)}


def simulation_verdict(outcome: Outcome) -> list[list[str]]:
    """Paragraphs. Coverage is the question if no type I error is."""
    paragraphs, rates = [calibration_sentences(outcome)], rates_by_claim(outcome)
    paragraphs += [_claim_sentences(outcome, claim, rows) for claim, rows in rates.items()]
    if not any((rows["true_share"] == 0).any() for rows in rates.values()):
        paragraphs.append(coverage_sentences(outcome))
    return list(filter(None, paragraphs))
