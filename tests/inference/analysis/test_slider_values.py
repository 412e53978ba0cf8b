"""Where the report's sliders stop, and which scalars they move."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vmp_ray.inference.analysis.slider_values import reachable, slider_line
from vmp_ray.inference.draws.scalars import picked, plotted_elements
from vmp_ray.inference.psi.domain import Warp

RANGES = [(0, 1), (0.1, 10), (-9.3, 9.3), (1e-6, 11), (1e6, 1e6 + 0.5), (0, 1e-9), (-3, -1)]


@given(
    st.lists(st.sampled_from(RANGES), min_size=1, max_size=8),
    st.lists(st.floats(0, 1), min_size=1, max_size=12),
    st.integers(0, 800),
)
def test_stops_span_the_range_hold_the_anchors_and_keep_to_the_budget(ranges, shares, budget):
    low, high = np.array(ranges, dtype=float).T
    warp = Warp(low, high, 1e-4 * (high - low))
    anchors = [tuple(warp.spread(np.full(len(low), share)).tolist()) for share in shares]
    points = reachable(warp, anchors, budget)
    assert set(anchors) <= set(points)
    np.testing.assert_array_equal([np.min(points, 0), np.max(points, 0)], [low, high])
    assert len(points) <= max(budget, 18 * len(low)) + len(anchors)
    for axis in range(len(low)):
        line = slider_line(warp, anchors[0], axis)
        assert set(line) <= set(points)
        assert 17 <= len(line) <= 18


def test_a_large_site_does_not_crowd_out_the_small_ones():
    draws = {"mu": np.zeros(2), "theta": np.arange(2000).reshape(2, 500, 2), "tau": np.ones(2)}
    columns = picked(draws, plotted_elements({site: x.shape[1:] for site, x in draws.items()}, {}))
    assert len(columns) == 30
    assert {"mu", "tau", "theta[0,0]"} < set(columns)
    assert columns["theta[499,1]"].tolist() == [999, 1999]
