"""A dialect survey: how one is simulated, and how it splits into the model's data and a map."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
from annotated_types import Ge, Le
from scipy import special

from vmp_ray.errors import InputError, suggest
from vmp_ray.models.atlas.places import SiteMap

Region = tuple[float, float, float, float]  # west, south, east and north, in km
Profile = int | str

_NEIGHBOURS = 5  # that the simple rival averages
_MARGIN = 0.05  # around the anchors, as a share of their span
_SIMULATED_REGION = (0.0, 0.0, 200.0, 180.0)
_SIMULATED_BASES = 10


@dataclass(frozen=True)
class Simulated:
    anchors: Annotated[int, Ge(2), Le(5000)] = 80  # besides the held-out ones
    floating: Annotated[int, Ge(1), Le(5000)] = 40
    items: Annotated[int, Ge(1), Le(1000)] = 20
    forms: Annotated[int, Ge(2), Le(100)] = 5  # of each item


@dataclass(frozen=True)
class DialectOptions:
    items: tuple[str, ...] = ()  # all if empty
    floating: tuple[Profile, ...] = ()  # all if empty
    held_out: tuple[Profile, ...] = ()  # anchors to treat as floating
    region: Region | None = None
    attested_only: bool = False
    simulated: Simulated = field(default_factory=Simulated)


class Survey(NamedTuple):
    profiles: list[Profile]
    items: list[str]  # of each form
    forms: list[str]  # their spellings
    shown: np.ndarray  # (profiles, forms)
    places: np.ndarray  # (profiles, 2) in km: for a floating profile, an estimate or NaN
    is_floating: np.ndarray
    region: Region | None = None  # that the survey is known to cover
    is_simulated: bool = False


def simulate(options: DialectOptions) -> Survey:
    """From the model, without its jitter. It has the profiles and items that the options name."""
    rng = np.random.RandomState(1)  # NumPy promises that this generator's stream never changes
    sizes, named = options.simulated, {*map(str, options.floating), *map(str, options.held_out)}
    unused = (number for number in itertools.count(1) if str(number) not in named)
    floating = [*dict.fromkeys(options.floating)] or [*itertools.islice(unused, sizes.floating)]
    anchors = [*dict.fromkeys(options.held_out), *itertools.islice(unused, sizes.anchors)]
    items = [*dict.fromkeys(options.items)] or [f"item {n + 1}" for n in range(sizes.items)]
    region = options.region or _SIMULATED_REGION
    places = rng.uniform(region[:2], region[2:], (len(floating) + len(anchors), 2))

    # A sum of many random waves is a Gaussian process, here with sigma_k 0.4 and ell_k 0.3. The
    # other numbers are the simulation's true priors, with sigma_a and sigma_w both 1.5.
    scaled = places / max(region[2] - region[0], region[3] - region[1])
    phases = scaled @ rng.normal(0, 1 / 0.3, (_SIMULATED_BASES, 2, 200))
    bases = 0.04 * np.cos(phases + rng.uniform(0, 2 * np.pi, (_SIMULATED_BASES, 1, 200))).sum(-1)
    shape = len(items), sizes.forms
    logits = np.tensordot(bases.T, rng.laplace(0, 1.5, (_SIMULATED_BASES, *shape)), axes=1)
    shares = special.softmax(logits + rng.normal(0, 1.5, shape), axis=-1)
    mu, zeta = rng.gamma(4, 0.75, (len(items), 1)), rng.beta(1, 4, (len(items), 1))
    shown = rng.uniform(size=shares.shape) < (1 - zeta) * -np.expm1(-mu * shares)
    return Survey(
        [*floating, *anchors],
        [item for item in items for _ in range(sizes.forms)],
        [f"form {n + 1}" for _ in items for n in range(sizes.forms)],
        shown.reshape(len(places), -1),
        places,
        np.arange(len(places)) < len(floating),
        region,
        is_simulated=True,
    )


class Split(NamedTuple):
    data: dict[str, Any]  # the model's, which hold no place but the training anchors'
    site_map: SiteMap
    forms: list[list[str]]  # the item and the spelling of each of the model's forms


def split(survey: Survey, options: DialectOptions) -> Split:
    labels, is_anchor = np.array(list(map(str, survey.profiles))), ~survey.is_floating
    held_out = _named("held_out", "anchor", options.held_out, labels, is_anchor)
    floating = survey.is_floating
    if options.floating:
        floating = _named("floating", "floating profile", options.floating, labels, floating)
    order = sorted(range(len(labels)), key=lambda row: _ascending(str(labels[row])))
    anchors = [row for row in order if is_anchor[row] and not held_out[row]]
    unknown = [row for row in order if floating[row] or held_out[row]]
    if len(anchors) < 2:
        raise InputError("the survey needs at least two anchors that are not held out")
    if not unknown:
        raise InputError(
            "every profile has a known place, so there is none to find. "
            "Add floating profiles, or list anchors under dialect.held_out"
        )

    items = np.array(survey.items)
    kept = survey.shown[anchors + unknown].any(axis=0)
    if options.items:
        kept &= _named("items", "item", options.items, items, np.ones(len(items), dtype=bool))
    if not kept.any():
        raise InputError("none of the chosen profiles shows a form of the chosen items")
    numbers = {item: number for number, item in enumerate(dict.fromkeys(items[kept]))}
    shown = survey.shown[:, kept].astype(np.int8)

    low, high = _region(survey, options, anchors)
    scale = float(max(high - low))
    places, extent = (survey.places - low) / scale, (high - low) / scale
    data = {
        "anchor_forms": shown[anchors],
        "anchor_places": places[anchors],
        "floating_forms": shown[unknown],
        "item": np.array([numbers[item] for item in items[kept]]),
        "extent": extent,
        "attested_only": options.attested_only,
    }
    other = np.where(np.isnan(places[:, 0]), "", "simulated" if survey.is_simulated else "estimate")
    scored = held_out if held_out.any() else floating & survey.is_simulated
    site_map = SiteMap(
        "location",
        labels[unknown].tolist(),
        low.tolist(),
        scale,
        extent.tolist(),
        np.where(np.isnan(places), None, places)[unknown].tolist(),  # type: ignore[call-overload]
        np.where(held_out, "held out", other)[unknown].tolist(),
        scored[unknown].tolist(),
        places[anchors].tolist(),
        _baselines(shown[anchors], places[anchors], shown[unknown]),
    )
    return Split(data, site_map, np.column_stack([items, survey.forms])[kept].tolist())


def _ascending(label: str) -> tuple[float, str]:
    """Numbered profiles come first, by number."""
    return float(label) if label.removeprefix("-").isdecimal() else np.inf, label


def _named(
    key: str, kind: str, names: Iterable[Profile], labels: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    wanted, known = list(map(str, names)), labels[allowed].tolist()
    for name in wanted:
        if name not in known:
            hint = f" {suggest(name, set(known))}" if kind == "item" else ""
            raise InputError(f"dialect.{key}: the survey has no {kind} '{name}'.{hint}")
    return np.isin(labels, wanted)


def _region(
    survey: Survey, options: DialectOptions, anchors: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Its corners. They come from training anchors only, or other places would reach the fit."""
    places = survey.places[anchors]
    for region in filter(None, (options.region, survey.region)):
        low, high = np.array(region, dtype=float).reshape(2, 2)
        outside = np.flatnonzero(np.any((places < low) | (places > high), axis=1))
        if not outside.size and np.all(high > low):
            return low, high
        if options.region:
            raise InputError(
                "dialect.region must be [west, south, east, north] in km, and hold every anchor. "
                f"They span {np.r_[places.min(axis=0), places.max(axis=0)].tolist()}"
            )
    if not (margin := _MARGIN * np.ptp(places, axis=0).max()):
        raise InputError("all the anchors are at one place")
    return places.min(axis=0) - margin, places.max(axis=0) + margin


def _baselines(anchors: np.ndarray, places: np.ndarray, unknown: np.ndarray) -> dict[str, Any]:
    """Guesses that need no model. Anchors are near a profile if their forms are, by cosine."""
    similarity = unknown.astype(float) @ anchors.T / np.sqrt(np.maximum(anchors.sum(axis=1), 1))
    nearest = np.argsort(-similarity, axis=1, kind="stable")[:, :_NEIGHBOURS]
    return {
        "centroid of the anchors": [places.mean(axis=0).tolist()] * len(unknown),
        f"mean of the {nearest.shape[1]} most similar anchors": places[nearest].mean(1).tolist(),
    }
