"""The unit that sets the VMP beside the refits and the reference at one psi."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks.distances import Yardstick
from vmp_ray.inference.checks.gap import mean_and_se
from vmp_ray.inference.draws.scalars import (
    JOINT,
    as_matrix,
    evenly_spaced,
    names_of,
    picked,
    plotted_elements,
)
from vmp_ray.inference.numerics.budget import ROW
from vmp_ray.inference.posterior.answer import Answer, Ask
from vmp_ray.inference.psi.domain import Point, describe
from vmp_ray.inference.samplers.chains import LEAST_DRAWS
from vmp_ray.inference.samplers.convergence import assess, assessed_sites
from vmp_ray.inference.verdicts import STUDY_ESS
from vmp_ray.questions.comparison.gaps import gap_rows, variant_rows
from vmp_ray.questions.comparison.rows import (
    AUTO,
    CorrectionRow,
    DensityRow,
    DistanceRow,
    DrawRow,
    FitRow,
    PosteriorRow,
    ReferenceRow,
)
from vmp_ray.questions.draw_doubts import answer_doubts
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.records import chain_of, has_flow, training_seconds, weight_count
from vmp_ray.store.results import Findings
from vmp_ray.store.rows import Row, tables_of
from vmp_ray.units.base import UnitTraits, seed_of
from vmp_ray.units.engine import Engine
from vmp_ray.units.stopwatch import Stopwatch

PLOTTED_DRAWS = 400  # in a scatter plot, which more would only blot
_BINS = 32  # of a histogram, if it has the square of this many draws
_PLOTTED_MASS = 0.002, 0.998  # the histograms' ends, which leave out long tails
_LEAST_WIDTH = 1e-9  # relative to its values; a narrower histogram would show only rounding
_SAMPLING_SECONDS = 5  # for each fit of a costly model


@dataclass(frozen=True)
class Comparison(Findings):
    sampling_seconds: float = 0.0
    doubts: list[str] = field(default_factory=list)  # of its corrected draws


@dataclass(frozen=True)
class ComparisonUnit(UnitTraits):
    kind: ClassVar[str] = "comparison"
    label: str
    psi: Point
    sites: tuple[str, ...]
    draws: int
    vmps: tuple[str, ...]  # keys, one for each seed
    vps: tuple[str, ...]
    chains: tuple[str, ...]
    variants: Mapping[str, tuple[str, ...]]
    is_bare: bool = False  # whether it leaves out the corrected draws

    @cached_property
    def key(self) -> str:
        parts = [self.psi, self.sites, self.draws, self.needs, *self.variants]
        return f"comparison-{digest([*parts, True] if self.is_bare else parts)}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.vmps, *self.vps, *self.chains, *itertools.chain(*self.variants.values()))

    @property
    def _fit_keys(self) -> dict[str, tuple[str, ...]]:
        """By method or variant, one for each seed."""
        keys = {"vmp": self.vmps, "vp": self.vps, **self.variants}
        return {name: seeds for name, seeds in keys.items() if seeds}

    def fits(self, engine: Engine, needed: Mapping[str, Record]) -> dict[str, list[Fitted]]:
        listed = self._fit_keys.items()
        return {name: [engine.fitted(needed[key]) for key in seeds] for name, seeds in listed}

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        psi, seed = np.array(self.psi, dtype=float), seed_of(self.kind, self.psi)
        rng = np.random.default_rng(seed)
        fits, bare, checked = self.fits(engine, needed), Stopwatch(), Stopwatch()
        least = max(ROW, self.draws // 2 if self.chains else 0)
        samples: dict[str, list[np.ndarray]] = {method: [] for method in fits}
        first = needed[self.vmps[0]]
        is_pool = not has_flow(first)

        def count_for(fit: Fitted) -> int:
            return fit.evaluator.budget.drawn(self.draws, _SAMPLING_SECONDS, least)

        for method, seeds in fits.items():
            for fit in () if method == "vmp" and is_pool else seeds:
                with bare.running() if fit is fits["vmp"][0] else nullcontext():
                    draws = fit.draws(psi, count_for(fit), rng, self.sites)
                samples[method].append(as_matrix(draws, self.sites))
        refits = [engine.posterior(needed[key], first, pools=False) for key in self.vps]
        rows = gap_rows(fits["vmp"], refits, self.psi, seed)
        for name in self.variants:
            rows += variant_rows(name, fits["vmp"], fits.get(name, []), self.psi, seed)
        count = count_for(fits["vmp"][0])
        if is_pool and not self.chains:  # more would take chains, for digits that nobody reads
            count = min(count, LEAST_DRAWS)
        with checked.running():
            corrected, doubts = self._corrected(engine, needed, count, seed)
        seconds = (checked if corrected else bare).timing.seconds * self.draws / count
        if corrected:
            if is_pool:
                draws = corrected.draws
                samples["vmp"] = [as_matrix(draws, self.sites)]
            is_same = is_pool or corrected.correction == "flow"
            samples[AUTO] = samples["vmp"] if is_same else [as_matrix(corrected.draws, self.sites)]
            mark = "good" if is_pool and corrected.is_sound else corrected.mark
            rows.append(CorrectionRow(corrected.correction, mark))
        scalars = names_of(draws, self.sites, engine.problem.labels)
        shown = {method: matrices[0] for method, matrices in samples.items()}

        by_seed: dict[str, np.ndarray] = {}
        if self.chains:
            chains = [chain_of(needed[key]) for key in self.chains]
            found = assess(chains, assessed_sites(engine.problem.target, self.sites))
            problems, converged = "; ".join(found.problems), not found.problems
            measures = found.r_hat, found.ess, found.divergences, found.doubling_shift
            rows.append(ReferenceRow(*measures, problems, converged))
            reference = np.stack([as_matrix(chain.draws, self.sites) for chain in chains])
            floor, by_seed = _distances(Yardstick(reference), samples)
            rows += _distance_rows(floor, by_seed, scalars, converged)
            shown["nuts"] = reference.reshape(-1, len(scalars))
        if self.vps or self.chains:
            rows += self._fit_rows(needed, by_seed)
        shapes = {site: draws[site].shape[1:] for site in self.sites}
        elements = plotted_elements(shapes, engine.problem.target.outline.constant_elements)
        rows += moments(shown, scalars)
        plotted = picked(draws, elements, engine.problem.labels)
        if corrected and is_same:
            del shown[AUTO]  # it would only hide the VMP
        rows += _plotted(shown, {name: scalars.index(name) for name in plotted})
        yield Comparison(tables_of(rows), seconds, doubts).record()

    def _fit_rows(
        self, needed: Mapping[str, Record], distances: Mapping[str, np.ndarray]
    ) -> Iterator[FitRow]:
        for method, keys in self._fit_keys.items():
            for seed, record in enumerate(needed[key] for key in keys):
                marginals = distances[method][seed, :-1] if distances else np.empty(0)
                worst = np.fmax.reduce(marginals, initial=np.nan)
                yield FitRow(method, seed, weight_count(record), training_seconds(record), worst)

    def _corrected(
        self, engine: Engine, needed: Mapping[str, Record], count: int, seed: int
    ) -> tuple[Answer | None, list[str]]:
        """The first VMP's draws as `sample` gives them, if the budget covers that."""
        if self.is_bare or AUTO in self.variants:
            return None, []
        posterior = engine.posterior(needed[self.vmps[0]])
        is_summary = not (posterior.has_flow or self.chains)  # which a study's usual aim serves
        ask = Ask(count, self.sites, seed=seed + 1, ess=STUDY_ESS * count if is_summary else 0)
        answer = posterior.at(self.psi, ask)
        if answer.correction == "flow" and set(answer.need.corrections) != {"flow"}:
            return None, []
        where = describe(engine.problem.domain.values(self.psi), 4)
        return answer, answer_doubts(posterior, answer, where, ask.budget)


def _distances(
    yardstick: Yardstick, samples: Mapping[str, list[np.ndarray]]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The floors, and each method's (seeds, scalars + 1) distances. The joint one comes last."""
    floor, by_seed = np.append(*yardstick.floor()), {}
    for method, matrices in samples.items():
        found = [np.append(*yardstick.distances(x[: yardstick.draws])) for x in matrices]
        by_seed[method] = np.where(np.isfinite(floor), found, np.nan)
    return floor, by_seed


def _distance_rows(
    floor: np.ndarray, by_seed: Mapping[str, np.ndarray], scalars: list[str], converged: bool
) -> Iterator[DistanceRow]:
    for method, distances in by_seed.items():
        mean, se = mean_and_se(distances)
        for index, name in enumerate([*scalars, JOINT]):
            if np.isfinite(floor[index]):
                yield DistanceRow(method, name, mean[index], se[index], floor[index], converged)


def moments(samples: Mapping[str, np.ndarray], scalars: list[str]) -> Iterator[PosteriorRow]:
    for method, matrix in samples.items():
        matrix = matrix.astype(float)
        quantiles = np.quantile(matrix, [0.05, 0.5, 0.95], axis=0)
        for values in zip(
            scalars, matrix.mean(axis=0), matrix.std(axis=0), *quantiles, strict=True
        ):
            yield PosteriorRow(method, *values)


def _plotted(samples: Mapping[str, np.ndarray], columns: Mapping[str, int]) -> Iterator[Row]:
    """Histograms that share their bins, and joint draws of the last two scalars."""
    pooled = np.concatenate([matrix[:, list(columns.values())] for matrix in samples.values()])
    ends = np.nanquantile(pooled, _PLOTTED_MASS, axis=0)
    for method, matrix in samples.items():
        for (scalar, column), low, high in zip(columns.items(), *ends, strict=True):
            if not _LEAST_WIDTH * abs(high) < high - low < np.inf:
                continue
            values = matrix[:, column].astype(float)
            counts, edges = np.histogram(values, min(_BINS, int(len(values) ** 0.5)), (low, high))
            centres, heights = (edges[1:] + edges[:-1]) / 2, counts / len(values) / np.diff(edges)
            for centre, height in zip(centres, heights, strict=True):
                yield DensityRow(method, scalar, centre, height)
            if scalar in list(columns)[-2:]:
                for number, value in enumerate(values[evenly_spaced(len(values), PLOTTED_DRAWS)]):
                    yield DrawRow(method, scalar, number, value)
