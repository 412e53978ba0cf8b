"""The layout of a study's workspace in W&B."""

from typing import Any

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as views
from wandb_workspaces.utils.validators import validate_no_emoji

from vmp_ray.reporting.matrix_words import TITLES
from vmp_ray.store.results import Outline
from vmp_ray.sweep.matrix import MATRIX
from vmp_ray.sweep.schema import Search, Sweep


def workspace(outline: Outline, entity: str, project: str) -> Any:
    """It needs no results, so it can be made while the study runs."""
    sweep = outline.sweep
    sections = {f"By {key}": _by_key(sweep, f"{MATRIX}.{key}") for key in outline.crossed}
    sections |= {
        "Losses": _losses(sweep),
        "Search": _search(sweep.search) if sweep.search else [],
        "Gap and distances": _comparison(sweep, outline.main_axis) if sweep.compare else [],
        "Cost": _cost(sweep),
    }
    return views.Workspace(
        entity=entity,
        project=project,
        name=_name(outline.group),
        sections=[
            views.Section(name=_name(name), panels=plots, is_open=True)
            for name, plots in sections.items()
            if plots
        ],
        runset_settings=views.RunsetSettings(
            filters=f"Metric('Group') == {_literal(outline.group)}"
        ),
    )


def _name(text: str) -> str:
    return "".join(map(_allowed, text))


def _allowed(letter: str) -> str:
    """The library takes any symbol in a name, such as = or +, for an emoji."""
    try:
        return str(validate_no_emoji(letter))
    except ValueError:
        return "_"


def _literal(text: str) -> str:
    """All escaped, since the library rewrites =, < and > in a filter even inside quotes."""
    return "'" + "".join(f"\\U{ord(letter):08x}" for letter in text) + "'"


def _lines(title: str, x: str, *metrics: str) -> Any:
    return panels.LinePlot(title=title, x=x, y=list(metrics))


def _by_key(sweep: Sweep, key: str) -> list[Any]:
    """Each panel groups the runs by one crossed key."""
    methods, measures = sweep.compare.methods if sweep.compare else (), []
    if "vp" in methods:
        measures += ["gap_1", "gap_2"] if sweep.local else ["gap_1"]
    if "nuts" in methods:
        measures.append("distance")
    titles = {f"cell/{name}": TITLES[name] for name in measures}
    if measures:
        titles["cell/seconds"] = "Seconds of training"
    titles |= {f"claims/{claim}/centre": f"P({claim}) at the centre" for claim in sweep.claims}
    grouped: Any = {"groupby": panels.Config(key), "groupby_aggfunc": "mean"}
    loss: Any = {"title": "Loss of the fits and refits", "x": "step", "y": ["validation/stage_one"]}
    return [
        *(panels.BarPlot(title=title, metrics=[name], **grouped) for name, title in titles.items()),
        panels.LinePlot(**loss, **grouped),
    ]


def _losses(sweep: Sweep) -> list[Any]:
    stages = ["stage_one", "stage_two"] if sweep.local else ["stage_one"]
    return [
        *(
            _lines(
                f"Loss, {stage.replace('_', ' ')}", "step", f"validation/{stage}", f"train/{stage}"
            )
            for stage in stages
        ),
        _lines("Learning rate", "step", "learning_rate"),
    ]


def _search(search: Search) -> list[Any]:
    score = panels.SummaryMetric("search/score")
    return [
        _lines("Score of each trial", "step", "search/score"),
        *(
            panels.ScatterPlot(title=f"Score against {key}", x=panels.Config(key), y=score)
            for key in search.space
        ),
    ]


def _comparison(sweep: Sweep, axis: str | None) -> list[Any]:
    methods = sweep.compare.methods if sweep.compare else ()
    x, plots = f"psi/{axis}" if axis else "Step", []
    if "vp" in methods:
        gaps = ["gap/stage_1", "gap/stage_2"] if sweep.local else ["gap/stage_1"]
        plots.append(_lines("Amortisation gap (nats)", x, *gaps))
    if "nuts" in methods:
        names = ["vmp", "vp", "floor"] if "vp" in methods else ["vmp", "floor"]
        distances = [f"distance/{name}" for name in names]
        plots.append(_lines("Worst marginal W1 to NUTS (sds)", x, *distances))
        plots.append(_lines("Mean marginal W1 to NUTS", "step", "wasserstein/mean"))
    return plots


def _cost(sweep: Sweep) -> list[Any]:
    rivals = sweep.compare.methods if sweep.compare else ()
    bars = {
        "Seconds for each hyperparameter value": [
            f"seconds_per_psi/{name}" for name in ("vmp", *rivals)
        ],
        "Number of values from which amortising pays": [f"break_even/{name}" for name in rivals],
    }
    return [
        _lines("Seconds of training", "step", "seconds"),
        *(panels.BarPlot(title=title, metrics=[*names]) for title, names in bars.items() if names),
    ]
