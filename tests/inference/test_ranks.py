import numpy as np
import pytest

from vmp_ray.inference.simulation import ranks


def test_the_rank_test_and_its_band_have_their_stated_error_rates():
    counts = ranks.histogram(np.random.default_rng(1).random((150, 1500)))
    low, high = ranks.band(150)
    below = np.cumsum(counts, axis=1)[:, :-1]
    assert np.mean(((below >= low) & (below <= high)).all(axis=1)) == pytest.approx(0.95, abs=0.025)
    assert np.mean([ranks.p_value(x) < 0.1 for x in counts]) == pytest.approx(0.1, abs=0.03)
