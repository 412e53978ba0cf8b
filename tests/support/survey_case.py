"""The two-module Gaussian model, its closed form, and helpers that several test files share."""

import json
import os
from pathlib import Path

import numpy as np
from scipy import stats

import forking

ROOT = Path(__file__).parents[2]

SOURCE, SWEEP, _JSON = (
    (ROOT / f"sweeps/survey.{kind}").read_text() for kind in ("py", "yaml", "json")
)
DATA = {name: np.array(values) for name, values in json.loads(_JSON).items()}
SECTIONS = {"temper": {"eta": ["Y"]}, "local": ["bias"]}
RHO = {"eta": "Uniform(0, 1)", "bias_scale": "LogUniform(0.1, 10)"}

_namespace = {}
exec(SOURCE, _namespace)
model = _namespace["model"]


def write(folder, extra="", source=SOURCE):
    folder.mkdir(exist_ok=True)
    (folder / "survey.py").write_text(source)
    (folder / "survey.json").write_text(_JSON)
    (folder / "survey.yaml").write_text(SWEEP + extra)
    return folder / "survey.yaml"


def _power(eta, bias_scale):
    z, y = DATA["z"], DATA["y"]
    precision = np.diag([1 / 100 + len(z) / 4, bias_scale**-2.0]) + eta * len(y)
    return precision, np.array([z.sum() / 4, 0]) + eta * y.sum()


def exact(eta, bias_scale, smi=True):
    """The mean and covariance of (phi, bias)."""
    precision, linear = _power(eta, bias_scale)
    covariance = np.linalg.inv(precision)
    mean = covariance @ linear
    if not smi:
        return mean, covariance
    y = DATA["y"]
    conditional_variance = 1 / (len(y) + bias_scale**-2.0)
    slope = np.array([1, -len(y) * conditional_variance])
    mean = slope * mean[0] + [0, y.sum() * conditional_variance]
    return mean, np.outer(slope, slope) * covariance[0, 0] + np.diag([0, conditional_variance])


def log_evidence(eta, bias_scale):
    """Of stage one: the integrand at 0, over the power posterior's density there."""
    at_zero = stats.norm.logpdf(0, 0, [10, bias_scale]).sum()
    at_zero += stats.norm.logpdf(DATA["z"], 0, 2).sum() + eta * stats.norm.logpdf(DATA["y"]).sum()
    return at_zero - stats.multivariate_normal(*exact(eta, bias_scale, smi=False)).logpdf([0, 0])


def error(values, distribution):
    """The W1 distance to a SciPy distribution, in its sds. Exact draws give 1.3 / sqrt(n)."""
    levels = (np.arange(200) + 0.5) / 200
    gaps = np.quantile(values, levels) - distribution.ppf(levels)
    return np.mean(np.abs(gaps)) / distribution.std()


def worst_error(draws, mean, covariance):
    """Over both marginals and their sum, which shows an error in the correlation."""
    values = np.column_stack([draws["phi"], draws["bias"]])
    directions = np.array([[1, 0], [0, 1], [1, 1]])
    return max(
        error(values @ d, stats.norm(d @ mean, np.sqrt(d @ covariance @ d))) for d in directions
    )


def command(*arguments, cwd=".", env=os.environ):
    return forking.run([*map(str, arguments)], cwd, dict(env))
