"""A study's results as the named numbers that W&B plots."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import plotly.graph_objects as go

from vmp_ray.questions.base import Frames
from vmp_ray.questions.claims.question import ClaimRow
from vmp_ray.questions.comparison.rows import CostRow, DistanceRow, GapRow
from vmp_ray.questions.comparison.scores import by_seed
from vmp_ray.questions.priors import PriorRow
from vmp_ray.reporting.claim_words import claim_sentences
from vmp_ray.reporting.extra import extra_of
from vmp_ray.reporting.simulation_words import simulation_verdict
from vmp_ray.reporting.summary import worst_marginals
from vmp_ray.store.results import Outcome
from vmp_ray.study.matrix import PLOTTED, MatrixOutcome
from vmp_ray.sweep.matrix import MATRIX

_OF_MATRIX = ("cells", "gaps", "elbos", "fits")  # the joined tables that are logged


def _logged(
    tables: Frames,
    figures: Mapping[str, go.Figure],
    headlines: Mapping[str, float],
    rows: list[dict[str, float]],
    remarks: Mapping[str, list[str]],
) -> dict[str, Any]:
    """As plain values, so that the process that logs them need not import JAX."""
    return {
        "tables": {
            name: {"columns": list(table), "data": table.to_numpy(object).tolist()}
            for name, table in tables.items()
        },
        "figures": {name: figure.to_json() for name, figure in figures.items()},
        "headlines": headlines,
        "rows": rows,
        "remarks": remarks,
    }


def _remarks(outcome: Outcome) -> dict[str, list[str]]:
    remarks = {"warnings": outcome.results.warnings, "failures": outcome.results.failures}
    if paragraphs := simulation_verdict(outcome):
        remarks["simulation"] = [" ".join(sentences) for sentences in paragraphs]
    return remarks | ({"claims": said} if (said := claim_sentences(outcome)) else {})


def summary_of(outcome: Outcome, figures: Mapping[str, go.Figure]) -> dict[str, Any]:
    """The runs and figures show the tables that it leaves out."""
    plotted = PLOTTED + extra_of(outcome).plotted_tables
    tables = {name: table for name, table in outcome.tables.items() if name not in plotted}
    found = headline_metrics(outcome), metrics_by_psi(outcome), _remarks(outcome)
    return _logged(tables, figures, *found)


def cell_summary(outcome: Outcome) -> dict[str, Any]:
    means = {f"cell/{name}": float(x.mean()) for name, x in by_seed(outcome.tables).items()}
    headlines = headline_metrics(outcome) | {n: x for n, x in means.items() if math.isfinite(x)}
    return _logged({}, {}, headlines, metrics_by_psi(outcome), _remarks(outcome))


def matrix_summary(matrix: MatrixOutcome, figures: Mapping[str, go.Figure]) -> dict[str, Any]:
    tables = {name: x for name, x in matrix.tables.items() if name in _OF_MATRIX}
    remarks = {"warnings": matrix.warnings, "failures": matrix.failures}
    return _logged(tables, figures, {}, [], remarks)


def crossed_config(values: Mapping[str, Any]) -> dict[str, Any]:
    """W&B takes a dot for a level, so it shows these as matrix.flow.width and the like."""
    config: dict[str, Any] = {}
    for key, value in values.items():
        *sections, name = f"{MATRIX}.{key}".split(".")
        reduce(lambda level, section: level.setdefault(section, {}), sections, config)[name] = value
    return config


def headline_metrics(outcome: Outcome) -> dict[str, float]:
    metrics = {}
    if (trust := outcome.tables.get("trust")) is not None:
        metrics["doubtful_share"] = float((trust["verdict"] == "doubtful").mean())
    for row in outcome.rows(ClaimRow):
        if row.kind in ("centre", "lowest"):
            metrics[f"claims/{row.claim}/{row.kind}"] = row.probability
    for prior in outcome.rows(PriorRow):
        figures = {"movement": prior.movement, "local": prior.prior_sensitivity}
        metrics |= {
            f"priors/{prior.site}/{key}": x for key, x in figures.items() if math.isfinite(x)
        }
    for name, result in outcome.results.selections.items():
        for key, value in {"value": result.value, "se": result.se}.items():
            metrics[f"selection/{name}/{key}"] = value
        metrics |= {f"selection/{name}/psi/{key}": value for key, value in result.psi.items()}
    if (gaps := outcome.tables.get("gaps")) is not None:
        for stage, largest in gaps.groupby("stage")["gap"].max().items():
            metrics[f"largest_gap/stage_{stage}"] = float(largest)
    if (distances := outcome.tables.get("distances")) is not None:
        for method, largest in (
            worst_marginals(distances).groupby("method")["distance"].max().items()
        ):
            metrics[f"largest_distance/{method}"] = float(largest)
        metrics["references_converged"] = float(distances["reference_converged"].all())
    for cost in outcome.rows(CostRow):
        metrics[f"seconds_per_psi/{cost.method}"] = cost.seconds_per_psi
        if math.isfinite(cost.break_even):
            metrics[f"break_even/{cost.method}"] = cost.break_even
    return metrics


def metrics_by_psi(outcome: Outcome) -> list[dict[str, float]]:
    """A row for each compared value, in the order of the main hyperparameter."""
    points, axis = outcome.results.points, outcome.results.main_axis
    rows = {point: {f"psi/{k}": v for k, v in psi.items()} for point, psi in points.items()}
    for gap in outcome.rows(GapRow):
        rows[gap.point][f"gap/stage_{gap.stage}"] = gap.gap
        if math.isfinite(gap.approximation_gap):
            rows[gap.point][f"approximation_gap/stage_{gap.stage}"] = gap.approximation_gap
    if (distances := outcome.tables.get("distances")) is not None:
        for worst in DistanceRow.of(worst_marginals(distances)):
            distance = {f"distance/{worst.method}": worst.distance}
            rows[worst.point] |= distance | {"distance/floor": worst.floor}
    return sorted(filter(None, rows.values()), key=lambda row: row.get(f"psi/{axis}", 0))
