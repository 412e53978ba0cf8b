"""Means across a matrix's cells, and its front, on tables that are written out."""

import numpy as np
import pandas as pd

from vmp_ray.questions.comparison.scores import Scores
from vmp_ray.sweep.matrix import Crossing


def cell(seconds, distances):
    columns = {"method": "vmp", "weights": 1, "seconds": seconds, "distance": distances}
    return {"fits": pd.DataFrame(columns | {"seed": range(len(distances))})}


def test_a_missing_cell_does_not_tilt_the_means_and_seeds_give_the_errors():
    crossing = Crossing({"flow.width": [8, 48], "train.steps": [1, 2, 3]})
    cells = [
        cell(1, [1, 3]),
        cell(1, [3, 5]),
        cell(1, [90, 90]),
        cell(1, [1, 1]),
        cell(1, [1, 1]),
        {},
    ]
    mean, se = Scores.of(crossing, cells).along("flow.width", "distance")
    np.testing.assert_allclose([mean, se], [[3, 1], [1, 0]])


def test_each_posterior_has_its_own_front():
    crossing = Crossing({"train.steps": [1, 2, 3], "data": ["easy", "hard"]})
    figures = (1, 0.3), (1, 9), (2, 0.4), (2, 8), (3, 0.1), (3, 8.5)
    table = Scores.of(crossing, [cell(seconds, [x]) for seconds, x in figures]).table()
    assert table["front"].tolist() == [True, True, False, True, True, False]
