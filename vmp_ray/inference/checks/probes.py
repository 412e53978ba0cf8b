"""Noise that reaches far into a flow's tails, where a posterior's missed mass lies.

In one row of every four, one value is stretched. Weights make such rows stand for plain noise.
"""

import numpy as np
from scipy import special

_EVERY = 4
_STRETCH = 3.0  # a few hundred such values reach 8 sds, and plain ones only 3


def is_plain(count: int) -> np.ndarray:
    return np.arange(count) % _EVERY < _EVERY - 1


def stretched(noise: np.ndarray, columns: int) -> np.ndarray:
    """The first so many columns take turns."""
    rows, probing = np.flatnonzero(~is_plain(len(noise))), noise.copy()
    probing[rows, np.arange(len(rows)) % columns] *= _STRETCH
    return probing


def log_weights(part: np.ndarray, columns: int) -> np.ndarray:
    """Of some of the columns that took turns, whose number is given."""
    each = 1 / (_EVERY * columns)
    ratios = (1 - _STRETCH**-2) / 2 * part.astype(float) ** 2 - np.log(_STRETCH)
    mixed = special.logsumexp(ratios, axis=1) + np.log(each)
    return -np.logaddexp(np.log1p(-each * part.shape[1]), mixed)
