"""A study's results in a few lines, for the terminal, the report and W&B."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from vmp_ray.inference.draws.scalars import JOINT
from vmp_ray.store.outcome import Outcome

_FAR = 0.2  # sds beyond the noise floor
_METHOD_NAMES = {
    "vmp": "VMP",
    "vp": "VP",
    "nuts": "NUTS",
    "folds": "Fold",
    "refinement": "Refinement",
}


def method_name(method: str) -> str:
    """A variant goes by its own name."""
    return _METHOD_NAMES.get(method, method)


def worst_marginals(distances: pd.DataFrame) -> pd.DataFrame:
    """For each point and method, the largest marginal distance beside the largest floor."""
    marginals = distances[distances["scalar"] != JOINT]
    floor = marginals.groupby(["point", "method"])["floor"].transform("max")
    ranked = marginals.assign(floor=floor).sort_values("distance")
    return ranked.groupby(["point", "method"]).tail(1).sort_index()


def far_marginals(distances: pd.DataFrame) -> pd.DataFrame:
    """The VMP's worst marginal, at each point where it is far from a converged reference."""
    marginals = distances[(distances["method"] == "vmp") & (distances["scalar"] != JOINT)]
    is_far = marginals["reference_converged"] & (marginals["distance"] > marginals["floor"] + _FAR)
    return marginals[is_far].sort_values("distance").groupby("point").tail(1)


def _decimals(spread: float) -> int:
    """Enough decimal places to show two digits of a spread."""
    return min(max(1 - math.floor(math.log10(spread)), 0), 12) if 0 < spread < math.inf else 3


def estimate_text(value: float, se: float) -> str:
    return f"{value:.{_decimals(se)}f} ± {se:.{_decimals(se)}f}"


def _with_error(value: float, se: float) -> str:
    return f"{value:.3f}" if math.isnan(se) else f"{value:.3f} ± {se:.3f}"


def comparison_table(outcome: Outcome) -> pd.DataFrame:
    """A row of text for each psi. Empty if nothing was compared."""
    tables = outcome.tables
    rows: dict[str, dict[str, str]] = {point: {"psi": point} for point in outcome.results["points"]}
    for gap in records(tables.get("gaps")):
        rows[gap["point"]][f"gap, stage {gap['stage']}"] = _with_error(gap["gap"], gap["se"])
    if "distances" in tables:
        distances = tables["distances"].query("method in ('vmp', 'vp')")
        joint = distances[distances["scalar"] == JOINT]
        for heading, digits, part in (
            ("worst W1", 3, worst_marginals(distances)),
            ("joint W2", 2, joint),
        ):
            methods = "/".join(method_name(method) for method in part["method"].unique())
            for point, own in part.groupby("point"):
                values = (*own["distance"], own["floor"].iloc[0])
                text = " / ".join(f"{value:.{digits}f}" for value in values)
                rows[str(point)][f"{heading}: {methods}/floor"] = text
    for reference in records(tables.get("references")):
        rows[reference["point"]]["NUTS"] = (
            "converged" if reference["converged"] else "NOT CONVERGED"
        )
    table = pd.DataFrame(rows.values()).fillna("missing")
    return table if len(table.columns) > 1 else pd.DataFrame()


def records(table: pd.DataFrame | None) -> list[dict[Any, Any]]:
    return [] if table is None else table.to_dict("records")


def cost_sentences(outcome: Outcome) -> list[str]:
    sentences = []
    for cost in records(outcome.tables.get("costs")):
        each, name = cost["seconds_per_psi"], method_name(cost["method"])
        if cost["method"] == "vmp":
            searched = cost["search_seconds"]
            search = f" after a search of {searched:.0f} s" if searched else ""
            sentences.append(
                f"The VMP took {cost['seconds_once']:.0f} s{search}, "
                f"then {each:.{'0f' if each >= 10 else '2g'}} s for each psi's draws."
            )
        elif math.isinf(cost["break_even"]):
            sentences.append(f"{name} takes {each:.2g} s for each psi, so amortising never pays.")
        else:
            alone, with_search = cost["break_even"], cost["break_even_with_search"]
            sentences.append(
                f"{name} takes {each:.1f} s for each psi, so amortising pays from {alone:.0f} "
                + ("value" if alone == 1 else "values")
                + (f" ({with_search:.0f} with the search)." if with_search != alone else ".")
            )
    return sentences


def posterior_table(outcome: Outcome, limit: int) -> pd.DataFrame:
    """The VMP's mean and sd of the first scalars, with a column for each psi."""
    if "posteriors" not in outcome.tables:
        return pd.DataFrame()
    rows: dict[str, dict[str, str]] = {}
    for row in records(outcome.tables["posteriors"].query("method == 'vmp'")):
        digits = _decimals(row["sd"])
        cells = rows.setdefault(row["scalar"], {"mean (sd)": row["scalar"]})
        cells[row["point"]] = f"{row['mean']:.{digits}f} ({row['sd']:.{digits}f})"
    return pd.DataFrame(list(rows.values())[:limit])


def selected_values(result: Mapping[str, Any], digits: int) -> list[str]:
    """Each hyperparameter's value, with the range that is as good."""
    texts = []
    for name, value in result["psi"].items():
        ends = [f"{end:.{digits}g}" for end in result["region"].get(name, ())]
        remark = f"as good from {' to '.join(ends)}" if ends else "held"
        texts.append(f"{name} = {value:.{digits}g} ({remark})")
    return texts


def selection_lines(name: str, result: Mapping[str, Any]) -> list[str]:
    lines = [f"Selected by {name}, which is {estimate_text(result['value'], result['se'])} there:"]
    lines += [f"  {text}" for text in selected_values(result, digits=4)]
    return lines + [f"  Warning: {warning}." for warning in result["warnings"]]


def _movement_text(row: Mapping[str, Any]) -> str:
    return f"{row['hyperparameter']} {row['movement']:.1f}" + " (partly doubtful)" * row["doubtful"]


def influence_sentences(outcome: Outcome, limit: int) -> list[str]:
    """For the sites that move most: what moves them, and how far."""
    if "influence" not in outcome.tables:
        return []
    table = outcome.tables["influence"]
    sites = table.groupby("site", sort=False)["movement"].max().nlargest(limit).index
    return [
        f"{site}: " + ", ".join(map(_movement_text, records(rows)))
        for site, rows in table[table["site"].isin(sites)].groupby("site", sort=False)
    ]


def trust_sentence(outcome: Outcome) -> str:
    """Good news only; the warnings carry the rest."""
    trust = outcome.tables.get("trust")
    if trust is None or (trust["verdict"] != "good").any() or outcome.results["mode_doubts"]:
        return ""
    explored = outcome.explorer.meta["verdicts"] if outcome.explorer else []
    count = trust["point"].nunique()
    if others := sum(verdict != "good" for verdict in explored):
        return (
            f"The VMP passes the importance check at the trust map's {count} values of psi, but "
            f"not at {others} of the {len(explored)} on the report's sliders."
        )
    where = f" at all {count} values of psi tried" if count > 1 else ""
    return f"The VMP passes the importance check{where}. It could still miss a mode."


def map_distance_table(outcome: Outcome) -> pd.DataFrame:
    """The paper's table, with its noise floors. Empty unless places were compared with NUTS."""
    rows = [
        {
            "psi": row["point"],
            "fit": method_name(row["method"]),
            "WD": _with_error(row["wd"], row["wd_se"]),
            "WD: sd over profiles": f"{row['wd_sd']:.3f}",
            "WD: floor": f"{row['wd_floor']:.3f}",
            "joint WD": _with_error(row["joint"], row["joint_se"]),
            "joint WD: floor": f"{row['joint_floor']:.3f}",
        }
        for row in records(outcome.tables.get("map_distances"))
    ]
    return pd.DataFrame(rows)


def accuracy_sentences(outcome: Outcome) -> list[str]:
    if "accuracy" not in outcome.tables:
        return []
    table, about = outcome.tables["accuracy"], outcome.results["map"]
    (row,) = records(table[table["point"] == about["point"]])
    rivals = (f"{r['baseline']}, {r['rmse']:.1f} km" for r in records(outcome.tables["baselines"]))
    where = "the selected psi" if about["selection"] else about["point"]
    sentences = [
        f"At {where}, the {row['profiles']} profiles of known place are located with an RMSE of "
        f"{row['rmse']:.1f} km, and {row['coverage_90']:.0%} lie in their 90% regions.",
        f"Baselines: {'; '.join(rivals)}.",
    ]
    if (about["selection"] or "").startswith("PMSE"):
        sentences.append("Psi was selected on these same profiles, so the figures flatter it.")
    return sentences


def summary_text(outcome: Outcome) -> str:
    table = comparison_table(outcome)
    if table.empty:
        table = posterior_table(outcome, limit=16)
        lines = [_plain_table(table, ", "), ""] if not table.empty else []
    else:
        lines = [_plain_table(table, ": "), ""]
        lines += ["Gaps are in nats, and distances in NUTS's standard deviations."]
    lines += cost_sentences(outcome)
    if influence := influence_sentences(outcome, limit=8):
        lines += ["", "How far each hyperparameter moves a site, in posterior sds:"]
        lines += [f"  {sentence}" for sentence in influence]
    for name, result in outcome.results["selections"].items():
        lines += ["", *selection_lines(name, result)]
    if not (distances := map_distance_table(outcome)).empty:
        lines += ["", "Distances to NUTS's places, in scaled coordinates:"]
        lines.append(_plain_table(distances, ": "))
    if accuracy := accuracy_sentences(outcome):
        lines += ["", *accuracy]
    lines += ["", *filter(None, [trust_sentence(outcome)])]
    lines += [f"Warning: {warning}." for warning in outcome.results["warnings"]]
    lines += [f"Failed: {failure}" for failure in outcome.results["failures"]]
    return "\n".join(lines)


def _plain_table(table: pd.DataFrame, separator: str) -> str:
    """Headings break into lines at the separator, to keep the table narrow."""
    headings = [name.split(separator) for name in table]
    depth = max(map(len, headings))
    columns = [
        [*lines, *[""] * (depth - len(lines)), *table[name]]
        for lines, name in zip(headings, table, strict=True)
    ]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    lines = ("   ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    return "\n".join(filter(None, lines))
