"""The values of psi that the report's sliders stop at, and what is known of the fit at each."""

import base64
import gzip
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from vmp_ray.inference.checks.importance import worst
from vmp_ray.inference.psi.domain import describe
from vmp_ray.reporting.summary import far_marginals, records
from vmp_ray.store.outcome import Outcome

_NOTES = {
    "good": "The fit passes the importance check here.",
    "doubtful": "Doubtful: the fit fails the importance check here.",
    "uninformative": "The importance check is uninformative here.",
    "unchecked": "The fit was not checked here.",
}


@dataclass
class Stop:
    label: str
    psi: list[float]
    verdict: str = "unchecked"
    notes: list[str] = field(default_factory=list)
    is_compared: bool = False  # with a refit or NUTS

    def judge(self, verdict: str, note: str = "") -> None:
        self.verdict, self.notes = verdict, [note or _NOTES[verdict]]


def checked_points(outcome: Outcome) -> list[Stop]:
    """The explorer's values in its own order, and then the other compared ones."""
    tables, results, names = outcome.tables, outcome.results, list(outcome.manifest["ranges"])
    stops: dict[str, Stop] = {}
    if explorer := outcome.explorer:
        for psi, verdict in zip(
            explorer.arrays["psi"].tolist(), explorer.meta["verdicts"], strict=True
        ):
            label = describe(dict(zip(names, psi, strict=True)))
            stops.setdefault(label, Stop(label, psi)).judge(verdict)
    verdicts = tables["trust"].groupby("point")["verdict"].agg(worst) if "trust" in tables else {}
    for label, values in results["points"].items():
        stop = stops.setdefault(label, Stop(label, [values[name] for name in names]))
        stop.judge(verdicts.get(label, stop.verdict))
    if "distances" in tables:
        for row in records(far_marginals(tables["distances"])):
            note = f"Doubtful: {row['scalar']} is {row['distance']:.2f} sd from NUTS here."
            stops[row["point"]].judge("doubtful", note)
    for stop in stops.values() if results["mode_doubts"] else ():
        stop.judge("doubtful", "Doubtful: the fit misses a mode.")
    for row in [*records(tables.get("gaps")), *records(tables.get("references"))]:
        stops[row["point"]].is_compared = True
        if not row.get("converged", True):
            stops[row["point"]].notes.append("NUTS has not converged here.")
    return list(stops.values())


def slider_panel(
    names: Sequence[str], axes: Sequence[int], stops: Sequence[Stop], start: int
) -> dict[str, Any]:
    """What page/sliders.js needs: each slider's values, and each stop's place among them."""
    values = [sorted({stop.psi[axis] for stop in stops}) for axis in axes]
    return {
        "sliders": [
            {"name": names[axis], "labels": _labels(own)}
            for axis, own in zip(axes, values, strict=True)
        ],
        "stops": [
            {
                "at": [own.index(stop.psi[axis]) for axis, own in zip(axes, values, strict=True)],
                "verdict": stop.verdict,
                "note": " ".join(stop.notes or [_NOTES[stop.verdict]]),
                "compared": stop.is_compared,
            }
            for stop in stops
        ],
        "start": start,
    }


def _labels(values: list[float]) -> list[str]:
    """With as few digits as tell them apart, from four."""
    for digits in range(4, 18):
        labels = [f"{value:.{digits}g}" for value in values]
        if len(set(labels)) == len(labels):
            break
    return labels


def packed(content: Any) -> str:
    """JSON, compressed for `unpacked` in page/sliders.js."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
