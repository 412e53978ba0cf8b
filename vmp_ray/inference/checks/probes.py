"""Noise that reaches far into a flow's tails, where a posterior's missed mass lies.

In one row of every four, one value is stretched. Weights make such rows stand for plain noise.
"""

import numpy as np
from scipy import special

_EVERY = 4
_STRETCH = 3.0  # a few hundred such values reach 8 sds, and plain ones only 3


def is_plain(count: int) -> np.ndarray:
    return np.arange(count) % _EVERY < _EVERY - 1


def _turns(count: int, columns: int) -> int:
    return max(min(columns, count // _EVERY), 1)


def stretched(noise: np.ndarray, columns: int) -> np.ndarray:
    """The first so many columns take turns. If they outnumber the probes, several share a turn."""
    rows, probing = np.flatnonzero(~is_plain(len(noise))), noise.copy()
    turns = _turns(len(noise), columns)
    for first in range(0, columns, turns):
        chosen = first + np.arange(len(rows)) % turns
        probing[rows[chosen < columns], chosen[chosen < columns]] *= _STRETCH
    return probing


def log_weights(part: np.ndarray, columns: int) -> np.ndarray:
    """Of neighbouring ones among the columns that took turns, whose number is given."""
    turns, width = _turns(len(part), columns), part.shape[1]
    ratios = (1 - _STRETCH**-2) / 2 * part.astype(float) ** 2 - np.log(_STRETCH)
    if width > turns:
        padded = np.pad(ratios, [(0, 0), (0, -width % turns)])
        ratios = padded.reshape(len(part), -1, turns).sum(axis=1)
    each = 1 / (_EVERY * turns)
    mixed = special.logsumexp(ratios, axis=1) + np.log(each)
    return -np.logaddexp(np.log1p(-each * ratios.shape[1]), mixed)
