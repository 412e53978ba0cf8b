"""What `run` and `check` print of a matrix. Both stay short, however many cells it has."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from vmp_ray.reporting import matrix_words
from vmp_ray.reporting.summary import with_error
from vmp_ray.reporting.terminal.bar import duration_text
from vmp_ray.reporting.terminal.results import WIDTH, plain_table
from vmp_ray.study.forecast import Forecast
from vmp_ray.study.matrix import MatrixOutcome
from vmp_ray.sweep.matrix import Crossing, value_text

_CELLS, _VALUES, _REMARKS = 24, 8, 8  # that are printed. The values are of each key.
_BAR = 24  # letters
_LETTERS = 40  # of a value


def _short(text: str) -> str:
    return text if len(text) <= _LETTERS else f"…{text[1 - _LETTERS :]}"


def matrix_text(matrix: MatrixOutcome) -> str:
    parts = [textwrap.fill(" ".join(matrix_words.opening(matrix)), WIDTH)]
    if len(matrix.cells) <= _CELLS:
        parts.append(plain_table(matrix_words.cell_table(matrix).map(_short), ": "))
    else:
        parts.append("The file tables/cells.csv has a row for each cell.")
    parts += [_bars(matrix, measure) for measure in matrix_words.shown_measures(matrix)]
    parts.append("\n".join(textwrap.fill(x, WIDTH) for x in matrix_words.front_sentences(matrix)))
    parts += [_remarks("Warning", matrix.warnings), _remarks("Failed", matrix.failures)]
    return "\n\n".join(filter(None, parts))


def _remarks(heading: str, texts: Sequence[str]) -> str:
    lines = [f"{heading}: {text.rstrip('.')}." for text in texts[:_REMARKS]]
    if len(texts) > _REMARKS:
        lines.append(f"{heading}: the report has {len(texts) - _REMARKS} more.")
    return "\n".join(lines)


def _bars(matrix: MatrixOutcome, measure: str) -> str:
    rows = []
    for key, values in matrix.crossing.values.items():
        mean, se = matrix.scores.along(key, measure)
        for n in matrix_words.spaced(len(values), _VALUES):
            rows.append((f"  {key}={_short(value_text(values[n]))}", mean[n], se[n]))
    labels, means, errors = zip(*rows, strict=True)
    sizes = np.nan_to_num(means, posinf=0, neginf=0).clip(0)
    lengths = np.round(_BAR * sizes / (sizes.max() or 1)).astype(int)
    table = pd.DataFrame(
        zip(labels, map(with_error, means, errors), strict=True), columns=["", " "]
    )
    table["  "] = ["#" * length for length in lengths]
    others = ", averaged over the other keys" if len(matrix.crossing.values) > 1 else ""
    return f"{matrix_words.TITLES[measure]}{others}:\n{plain_table(table, ': ')}"


def matrix_preview(crossing: Crossing, forecast: Forecast) -> str:
    lines = [f"Matrix: {crossing.count:,} {'cells' if crossing.count > 1 else 'cell'}"]
    for key, values in crossing.values.items():
        texts = [_short(value_text(value)) for value in values]
        if len(texts) > _VALUES:
            texts = [*texts[: _VALUES // 2], "…", f"{texts[-1]} ({len(texts):,} values)"]
        lines.append(f"  {key}: {'; '.join(texts)}")
    is_exact = forecast.cells_read == crossing.count
    lines.append(f"Work{'' if is_exact else ', estimated'}, with what cells share counted once:")
    lines += [f"  {name}: {count:,.0f}" for name, count in forecast.counts.items() if count]
    lines.append(
        f"Time: very roughly {duration_text(forecast.seconds)} of one CPU core, which the workers "
        "divide among them."
    )
    if not is_exact:
        lines.append(
            f"Every listed value was checked, and {forecast.cells_read} cells were read in full. "
            "A run reads them all before any work."
        )
    return "\n".join(lines)
