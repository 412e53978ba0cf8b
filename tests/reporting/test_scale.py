from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from vmp_ray.reporting.plots.scale import Scale


def test_a_tick_stands_at_the_value_that_it_names():
    curves = pd.DataFrame({"hyperparameter": "power", "value": np.geomspace(0.5, 2.16, 13)})
    scale = Scale(SimpleNamespace(tables={"sensitivity": curves}), "power")
    assert scale.axis["ticktext"][2] == "1"  # the stop there is 1.04
    assert scale.axis["tickvals"][2] == pytest.approx(scale(1.0))
