"""Notices a density whose gradient is not its own, as with `stop_gradient` or a custom rule.

Each term's gradient is compared with its finite differences, so a library's use of those tools,
which keeps the gradient true, raises no doubt.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vmp_ray.errors import doubt
from vmp_ray.inference.model.outline import Layout

# Rounding spoils a short step and curvature a long one. A true gradient needs only one to agree.
_STEPS = (1e-4, 1e-3, 1e-2, 1e-5, 1e-6)
_TOLERANCE = 0.02  # of a slope, which is more than an adaptive solver's error
_SETTLED = 0.005  # of a slope: two steps that agree so well have found it
_ROUNDING = 100  # times the resolution of a term
_SYMPTOM = "is not that of its log density"

Terms = Callable[[np.ndarray], np.ndarray]  # of the log density, at a vector of latents
Gradients = Callable[[np.ndarray], np.ndarray]  # a row for each term


def doubt_false_gradients(
    layout: Layout,
    labels: Sequence[str],
    terms: Terms,
    gradients: Gradients,
    points: Sequence[np.ndarray],
) -> None:
    """`labels` names the terms. One point alone could lie on a kink."""
    rng = np.random.default_rng(0)
    found = Counter(
        pair for point in points for pair in _mismatches(layout, terms, gradients, point, rng)
    )
    pairs = [pair for pair, count in found.items() if count >= min(2, len(points))]
    if not pairs:
        return
    densities = ", ".join(dict.fromkeys(labels[term] for term, _ in pairs))
    latents = ", ".join(dict.fromkeys(f"'{latent}'" for _, latent in pairs))
    doubt(
        f"the gradient of {densities} in {latents} {_SYMPTOM}, as happens with "
        "stop_gradient or a custom derivative. Training follows the gradient, while checks and "
        "corrections follow the density, so the draws may be of neither, and no budget will help. "
        "For a cut, remove stop_gradient, list the suspect data under temper with a learning rate "
        "of 0, and list the latents that only they inform under local. Otherwise, mend the "
        "derivative"
    )


def has_false_gradient(doubts: Sequence[str]) -> bool:
    """From a problem's doubts, which are all that a stored run keeps of this check."""
    return any(_SYMPTOM in text for text in doubts)


def _mismatches(
    layout: Layout, terms: Terms, gradients: Gradients, point: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[int, str]]:
    """Each term and latent site that disagree along a random direction."""
    owners, slopes = np.repeat(list(layout.shapes), layout.sizes), gradients(point)
    values = terms(point)
    resolution = _ROUNDING * np.finfo(values.dtype).eps * np.maximum(np.abs(values), 1)
    for latent in layout.shapes:
        direction = (owners == latent) * rng.choice([-1.0, 1.0], len(point))
        claimed, usual = slopes @ direction, np.linalg.norm(slopes * direction, axis=1)
        is_open, measured = np.isfinite(claimed), {}
        with np.errstate(invalid="ignore"):
            for step in _STEPS:
                rise = terms(point + step * direction) - terms(point - step * direction)
                slope = rise / (2 * step)
                size = np.maximum(usual, np.abs(slope))
                is_resolved = size * step >= resolution
                measured[step] = np.where(is_resolved, slope, np.nan)
                agrees = np.abs(slope - claimed) <= _TOLERANCE * size
                is_open &= ~(agrees & (is_resolved | (size == 0)))
                if not is_open.any():
                    break
            ordered = np.array([measured[step] for step in sorted(measured)])
            is_settled = np.abs(np.diff(ordered, axis=0)) <= _SETTLED * np.abs(ordered[1:])
        for term in np.flatnonzero(is_open & is_settled.any(axis=0)):
            yield int(term), latent
