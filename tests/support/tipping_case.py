"""Compares a study's tipping points with those of an exact probability."""

import numpy as np
from scipy import optimize


def assert_tips_at(tables, claim, name, ends, probability):
    """Gives each error, as a share of the range."""
    values, errors = ends[0] + np.ptp(ends) * np.linspace(0, 1, 120) ** 3, []
    curve = np.array([probability(value) for value in values])
    found = tables["tipping_points"].query("claim == @claim and hyperparameter == @name")
    for level in (0.8, 0.9, 0.95, 0.975):
        steps, at_level = np.flatnonzero(np.diff(curve > level)), found[found["level"] == level]
        exact = [
            optimize.brentq(lambda x, p=level: probability(x) - p, *values[n : n + 2])
            for n in steps
        ]
        assert list(at_level["holds"] == "above") == list(curve[steps] < level), (
            claim,
            name,
            level,
        )
        errors += list(abs(at_level["value"] - exact) / np.ptp(ends))
    assert all(error < 0.015 for error in errors), (claim, name, errors)
    return errors
