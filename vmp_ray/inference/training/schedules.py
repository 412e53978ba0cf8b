"""The learning rate at every step, and the steps after which a fit reports."""

from typing import NamedTuple

import numpy as np

from vmp_ray.inference.settings import MOST_STEPS, TrainSettings

CHUNK = 50  # steps in one compiled call: enough to hide Python's time
# After the one at step 0. Each costs as much as 25 steps, and trials are short.
FIT_REPORTS, TRIAL_REPORTS = 16, 8
# A fit of no set length is judged about twice in each doubling of its steps.
_JUDGED_AT = (500, 1000, 1500, 2000, 3000, 4000, 6000, 8000, 12_000, MOST_STEPS)
_STEADY_STEPS = 1000  # for which its rate stays near the peak, before falling as 1 / sqrt(step)
# Far above a good fit's gradients, which keeps the ELBO's optimum; and near them, which is quicker.
_LOOSE_LIMIT, _TIGHT_LIMIT = 2.0, 0.3
_RECENCY = 8  # the average weighs step t as t to this power, so it spans the last fifth or so


class Schedule(NamedTuple):
    rates: np.ndarray
    shares: np.ndarray  # of the averaged weights that each step's own replace
    reports_after: list[int]  # so many chunks
    draw_limit: float  # on one draw's gradient


def schedule_of(settings: TrainSettings, reports: int) -> Schedule:
    if settings.steps is None:
        return _open_ended(settings.peak_rate)
    chunks = np.arange(-(-settings.steps // CHUNK))
    parts = np.array_split(chunks, min(reports, len(chunks)))
    after = [0, *(int(part[-1]) + 1 for part in parts)]
    return Schedule(learning_rates(settings), np.ones(settings.steps), after, _LOOSE_LIMIT)


def learning_rates(settings: TrainSettings) -> np.ndarray:
    """For a set number of steps: a linear warm-up to the peak, then a fall to decay * peak."""
    assert settings.steps
    step, warmup = np.arange(1, settings.steps + 1), round(settings.warmup * settings.steps)
    done, decay = np.maximum(step - warmup, 0) / max(settings.steps - warmup, 1), settings.decay
    fall = {
        "cosine": decay + (1 - decay) * (1 + np.cos(np.pi * done)) / 2,
        "exponential": decay**done,
        "constant": np.ones(len(step)),
    }[settings.schedule]
    return settings.peak_rate * np.minimum(step / max(warmup, 1), 1) * fall


def _open_ended(peak: float) -> Schedule:
    """Averaging the weights does what a last fall of the rate would, at whichever step it ends.

    See Shamir and Zhang (2013).
    """
    step = np.arange(1, MOST_STEPS + 1)
    rates = peak * np.minimum(step / CHUNK, 1) / np.sqrt(1 + step / _STEADY_STEPS)
    shares, after = (1 + _RECENCY) / (step + _RECENCY), [n // CHUNK for n in (0, *_JUDGED_AT)]
    return Schedule(rates, shares, after, _TIGHT_LIMIT)
