"""The unit that sets the VMP beside the refits and the reference at one psi."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.distances import Yardstick
from vmp_ray.inference.checks.gap import mean_and_se, paired_elbos
from vmp_ray.inference.draws.scalars import (
    JOINT,
    as_matrix,
    evenly_spaced,
    names_of,
    picked,
    plotted_elements,
)
from vmp_ray.inference.mcmc.convergence import assess, assessed_sites
from vmp_ray.inference.numerics.budget import ROW
from vmp_ray.inference.psi.domain import Point
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.records import chain_of
from vmp_ray.store.rows import Rows
from vmp_ray.study.units.base import Engine, seed_of
from vmp_ray.study.units.stopwatch import Stopwatch

_PLOTTED_DRAWS = 400
_BINS = 32


@dataclass(frozen=True)
class CompareUnit:
    kind: ClassVar[str] = "comparison"
    label: str
    psi: Point
    sites: tuple[str, ...]
    draws: int
    vmps: tuple[str, ...]  # keys, one for each seed
    vps: tuple[str, ...]
    chains: tuple[str, ...]
    variants: Mapping[str, tuple[str, ...]]

    @cached_property
    def key(self) -> str:
        return (
            f"comparison-{digest([self.psi, self.sites, self.draws, self.needs, *self.variants])}"
        )

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.vmps, *self.vps, *self.chains, *itertools.chain(*self.variants.values()))

    def fits(self, engine: Engine, needed: Mapping[str, Record]) -> dict[str, list[Fitted]]:
        """By method or variant, one for each seed."""
        keys = {"vmp": self.vmps, "vp": self.vps, **self.variants}
        return {name: [engine.fitted(needed[k]) for k in own] for name, own in keys.items() if own}

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        psi, seed = np.array(self.psi, dtype=float), seed_of(self.kind, self.psi)
        rng = np.random.default_rng(seed)
        fits = self.fits(engine, needed)
        least = max(ROW, self.draws // 2 if self.chains else 0)
        samples: dict[str, list[np.ndarray]] = {method: [] for method in fits}
        sampling_seconds = []
        for method, seeds in fits.items():
            for fit in seeds:
                clock, count = Stopwatch(), fit.evaluator.effort.drawn(self.draws, 5, least)
                with clock.running():
                    draws = fit.draws(psi, count, rng, self.sites)
                samples[method].append(as_matrix(draws, self.sites))
                if method not in self.variants:
                    sampling_seconds.append(clock.seconds * self.draws / count)
        scalars = names_of(draws, self.sites)
        tables = {"gaps": _gaps(fits["vmp"], fits.get("vp", []), psi, seed)}
        tables["variants"] = [
            {"method": name, "stage": row["stage"], "elbo": row["vp_elbo"]}
            | {"above_vmp": row["gap"], "se": row["se"]}
            for name in self.variants
            for row in _gaps(fits["vmp"], fits.get(name, []), psi, seed)
        ]
        shown = {method: matrices[0] for method, matrices in samples.items()}

        if self.chains:
            chains = [chain_of(needed[key]) for key in self.chains]
            convergence = assess(chains, assessed_sites(engine.problem.target, self.sites))
            converged = not convergence.problems
            verdict = {"converged": converged, "problems": "; ".join(convergence.problems)}
            tables["references"] = [convergence._asdict() | verdict]
            reference = np.stack([as_matrix(chain.draws, self.sites) for chain in chains])
            distances = _distances(Yardstick(reference), samples, scalars)
            tables["distances"] = [row | {"reference_converged": converged} for row in distances]
            shown["nuts"] = reference.reshape(-1, len(scalars))
        elements = plotted_elements({site: draws[site].shape[1:] for site in self.sites})
        tables |= _summaries(shown, scalars, [*map(scalars.index, picked(draws, elements))])
        yield Record({"tables": tables, "sampling_seconds": min(sampling_seconds)})


def _gaps(vmps: list[Fitted], vps: list[Fitted], psi: np.ndarray, seed: int) -> Rows:
    pairs = list(zip(vmps, vps, strict=False))
    if not pairs:
        return []
    elbos = np.array([paired_elbos(*pair, psi, seed + index) for index, pair in enumerate(pairs)])
    with np.errstate(invalid="ignore"):
        gap, se = mean_and_se(elbos[..., 1] - elbos[..., 0])
    return [
        {
            "stage": n + 1,
            "vmp_elbo": vmp,
            "vp_elbo": vp,
            "gap": gap[n],
            "se": se[n],
            "seeds": len(pairs),
        }
        for n, (vmp, vp) in enumerate(elbos.mean(axis=0))
    ]


def _distances(
    yardstick: Yardstick, samples: Mapping[str, list[np.ndarray]], scalars: list[str]
) -> Rows:
    floor = np.append(*yardstick.floor())
    rows = []
    for method, matrices in samples.items():
        by_seed = [np.append(*yardstick.distances(m[: yardstick.draws])) for m in matrices]
        mean, se = mean_and_se(np.array(by_seed))
        rows += [
            {"method": method, "scalar": name, "distance": mean[i], "se": se[i], "floor": floor[i]}
            for i, name in enumerate([*scalars, JOINT])
            if np.isfinite(floor[i])
        ]
    return rows


def _summaries(
    samples: Mapping[str, np.ndarray], scalars: list[str], plotted: list[int]
) -> dict[str, Rows]:
    """Every scalar's moments and quantiles; and for some, what the report needs to draw them."""
    posteriors, densities, draws = [], [], []
    ends = np.nanquantile(
        np.concatenate([matrix[:, plotted] for matrix in samples.values()]), [0.002, 0.998], axis=0
    )
    for method, matrix in samples.items():
        matrix = matrix.astype(float)
        statistics = [matrix.mean(axis=0), matrix.std(axis=0)]
        statistics += list(np.quantile(matrix, [0.05, 0.5, 0.95], axis=0))
        for name, *values in zip(scalars, *statistics, strict=True):
            summary = dict(zip(("mean", "sd", "q5", "q50", "q95"), values, strict=True))
            posteriors.append({"method": method, "scalar": name, **summary})
        spaced = evenly_spaced(len(matrix), _PLOTTED_DRAWS)
        for column, low, high in zip(plotted, *ends, strict=True):
            if not 1e-9 * abs(high) < high - low < np.inf:
                continue
            which = {"method": method, "scalar": scalars[column]}
            bins = min(_BINS, int(len(matrix) ** 0.5))
            counts, edges = np.histogram(matrix[:, column], bins, (low, high))
            heights = counts / len(matrix) / np.diff(edges)
            centres = (edges[1:] + edges[:-1]) / 2
            densities += [
                which | {"value": x, "density": y} for x, y in zip(centres, heights, strict=True)
            ]
            if column in plotted[-2:]:
                draws += [
                    which | {"draw": n, "value": x} for n, x in enumerate(matrix[spaced, column])
                ]
    return {"posteriors": posteriors, "densities": densities, "draws": draws}
