"""Saves one figure of a run's report as a PNG. It needs Chromium.

    python -m reports.figure DIR FIGURE OUT.png

FIGURE is an id in report.html, or `top` for the verdict and the sliders.
"""

import sys
from pathlib import Path

from tests.support import browser

_FIRST_ROW = 222  # pixels of the marginals
# The survey's own places are not ours to publish.
_WITHOUT_PLACES = """id => {
  const plot = document.getElementById(id), known = /place|estimate|anchors$/;
  const kept = plot.data.filter(trace => !(trace.mode === "markers" && known.test(trace.name)));
  return Plotly.react(plot, kept, plot.layout).then(() => null);
}"""


def main(directory: str, figure: str, out: str) -> None:
    with browser.opened(Path(directory, "report.html")) as page:
        if figure == "top":
            first, last = (page.locator(name).bounding_box() for name in ("h1", "#marginals"))
            area = first | {"height": last["y"] + _FIRST_ROW - first["y"]}
            image = page.screenshot(full_page=True, clip=area)
        else:
            page.add_style_tag(content=".controls { position: static }")
            page.evaluate(_WITHOUT_PLACES, figure)
            image = page.locator(f"#{figure}").screenshot()
    Path(out).write_bytes(image)


if __name__ == "__main__":
    main(*sys.argv[1:])
