"""The unit that chooses psi by one criterion, and says what to bear in mind about the choice."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from vmp_ray.config.schema import Select
from vmp_ray.inference.analysis import estimators as criteria
from vmp_ray.inference.analysis.optimum import Optimum, Scorer, Selector
from vmp_ray.inference.approximation.evaluator import Fitted
from vmp_ray.inference.checks import importance as trust
from vmp_ray.inference.problem import precision
from vmp_ray.inference.psi.domain import Box, Domain
from vmp_ray.store.files import Record
from vmp_ray.store.keys import digest
from vmp_ray.store.rows import Rows
from vmp_ray.study.functions import UserFunction, identity_of, loaded
from vmp_ray.study.units.base import Engine
from vmp_ray.study.units.diagnosis import doubts_at
from vmp_ray.study.units.stopwatch import Stopwatch

_EDGE = 0.01  # share of an axis
_MAX_WAIC_VARIANCE = 0.4  # of a point's log density (Vehtari, Gelman and Gabry 2017)
_MAX_NOISE = 0.5  # nats of Monte Carlo error


@dataclass(frozen=True)
class SelectUnit:
    kind: ClassVar[str] = "selection"
    key: str
    label: str
    select: Select
    function: UserFunction | None
    box: Box
    vmp: str  # the fit that users draw from
    fit: str  # the fit that the criterion is computed from
    first: str | None  # the selection that this one refines

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(key for key in (self.vmp, self.fit, self.first) if key)

    def run(self, engine: Engine, needed: Mapping[str, Record]) -> Iterator[Record]:
        clock, domain = Stopwatch(), engine.problem.domain
        with clock.running():
            fit = engine.fitted(needed[self.fit])
            best = Selector(self._scorer(engine, fit), fit.approximation, self.box).optimum()
            warnings = self._edges(domain, fit, best) + self._estimate_doubts(fit, best)
            warnings += doubts_at(engine.fitted(needed[self.vmp]), domain, best.psi)
        regions = {domain.names[axis]: profile.region for axis, profile in best.profiles.items()}
        profiles = _profile_rows(domain, best)
        if self.first:  # a refined fit knows nothing outside its box, so the first round fills in
            regions, profiles = self._widened(domain, regions, profiles, needed[self.first])
        warnings += [
            f"the criterion does not choose {axis.name}: its whole range is as good"
            for axis in domain.axes
            if tuple(regions.get(axis.name, ())) == (axis.low, axis.high)
        ]
        result = {"psi": domain.values(best.psi), "value": best.value, "se": best.se}
        result |= {"warnings": warnings, "region": regions, "monte_carlo_se": best.noise_se}
        tables = {"selections": _selection_rows(result), "profiles": profiles}
        yield Record({"result": result, "tables": tables} | asdict(clock))

    def _scorer(self, engine: Engine, fit: Fitted) -> Scorer:
        select, family = self.select, fit.evaluator.family
        site, function = select.site or "", self.function
        identity = digest(
            [select.criterion, site, select.truth, select.minimize, identity_of(function)]
        )
        if (fit.evaluator, identity) not in engine.scorers:
            if function:
                criterion = criteria.user(
                    family, loaded(function, engine.problem), minimize=select.minimize
                )
            elif select.criterion == "pmse":
                criterion = criteria.pmse(family, site, np.array(select.truth, dtype=float))
            elif select.criterion == "waic":
                criterion = criteria.waic(family, site)
            else:
                criterion = (
                    criteria.elpd(family) if select.criterion == "elpd" else criteria.elbo(family)
                )
            engine.scorers[fit.evaluator, identity] = Scorer(fit.evaluator, criterion)
        return engine.scorers[fit.evaluator, identity]

    def _edges(self, domain: Domain, fit: Fitted, best: Optimum) -> list[str]:
        warp, warnings = fit.approximation.start.warp, []
        at, low, high = (warp.share(psi) for psi in (best.psi, *self.box))
        for index in best.profiles:
            axis = domain.axes[index]
            chosen = f"{axis.name}={best.psi[index]:.4g} is at the edge of"
            if min(at[index], 1 - at[index]) < _EDGE:
                is_cut = axis.name in fit.evaluator.family.target.temper and best.psi[index] == 0
                advice = "" if is_cut else ", so a better value may lie beyond"
                warnings.append(f"{chosen} rho, {axis.rho}{advice}")
            elif min(at[index] - low[index], high[index] - at[index]) < _EDGE:
                warnings.append(f"{chosen} the refined range, so the first fit had misplaced it")
        return warnings

    def _estimate_doubts(self, fit: Fitted, best: Optimum) -> list[str]:
        """Reasons to doubt the criterion's value itself."""
        family, criterion, doubts = fit.evaluator.family, self.select.criterion, []
        if criterion in ("elbo", "elpd", "waic") and not best.noise_se < _MAX_NOISE:
            doubts.append(f"the estimate has a Monte Carlo error of {best.noise_se:.2g}")
        if folds := family.target.folds:
            # Trusted data do not depend on the local sites, so stage two is nothing to them.
            stages = 1 + any(folds.site in sites for sites in family.target.temper.values())
            checks = (trust.check(fit, psi)[:stages] for psi in folds.with_each(best.psi))
            if count := sum(any(c.verdict == "doubtful" for c in own) for own in checks):
                doubts.append(
                    f"the fits to {count} of {folds.count} folds are doubtful there, "
                    "so the ELPD may be off"
                )
        if criterion == "waic":
            noise = family.even_noise(1024)
            with precision(fit.evaluator.x64):
                variances = criteria.waic_variances(family, self.select.site or "")(
                    fit.approximation, best.psi, noise
                )
            if count := int(np.sum(np.asarray(variances) > _MAX_WAIC_VARIANCE)):
                doubts.append(
                    f"WAIC is unreliable for {count} of {len(variances)} points. Use elpd"
                )
        return doubts

    def _widened(
        self, domain: Domain, regions: dict[str, Any], profiles: Rows, first: Record
    ) -> tuple[dict[str, Any], Rows]:
        ends = {name: (low, high) for name, low, high in zip(domain.names, *self.box, strict=True)}
        for name, (low, high) in regions.items():
            wide_low, wide_high = first.meta["result"]["region"][name]
            regions[name] = (
                min(low, wide_low) if low <= ends[name][0] else low,
                max(high, wide_high) if high >= ends[name][1] else high,
            )
        outside = [
            row
            for row in first.meta["tables"]["profiles"]
            if not ends[row["hyperparameter"]][0] <= row["at"] <= ends[row["hyperparameter"]][1]
        ]
        order = domain.names.index
        return regions, sorted(
            profiles + outside, key=lambda r: (order(r["hyperparameter"]), r["at"])
        )


def _profile_rows(domain: Domain, best: Optimum) -> Rows:
    return [
        {"hyperparameter": domain.names[axis], "at": at, "value": value}
        | {"margin": margin, "as_good": bool(as_good)}
        for axis, profile in best.profiles.items()
        for at, value, margin, as_good in zip(*profile[:4], strict=True)
    ]


def _selection_rows(result: Mapping[str, Any]) -> Rows:
    rows = []
    for name, selected in result["psi"].items():
        low, high = result["region"].get(name, (selected, selected))
        rows.append(
            {"hyperparameter": name, "selected": selected, "low": low, "high": high}
            | {"held": name not in result["region"], "value": result["value"], "se": result["se"]}
        )
    return rows
