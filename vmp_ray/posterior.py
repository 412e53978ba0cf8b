"""A fitted VMP and the questions that it answers."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray import limits
from vmp_ray.config.inputs import with_truth
from vmp_ray.config.schema import Select, Sensitivity
from vmp_ray.config.validation import parse_select
from vmp_ray.errors import InputError, TrustWarning
from vmp_ray.inference.approximation import resampling
from vmp_ray.inference.correction.ladder import Corrector
from vmp_ray.inference.draws.scalars import Draws, concatenate
from vmp_ray.inference.mcmc.convergence import assess, assessed_sites
from vmp_ray.inference.psi.domain import Point, describe
from vmp_ray.inference.refusals.structure import check_defined
from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.inference.verdicts import Rung
from vmp_ray.reporting.terminal.bar import show, show_training, working
from vmp_ray.sampling import Options, SlowProgress, announce
from vmp_ray.store.files import Record
from vmp_ray.store.records import chain_of
from vmp_ray.store.results import SelectionResult
from vmp_ray.store.rows import ProfileRow
from vmp_ray.study.functions import UserFunction
from vmp_ray.study.plan import Plan
from vmp_ray.study.search_plan import Settings
from vmp_ray.study.selection_plan import SelectionPlan
from vmp_ray.study.units import wording
from vmp_ray.study.units.base import Unit, run_here
from vmp_ray.study.units.diagnosis import diagnose
from vmp_ray.study.units.engine import Engine
from vmp_ray.study.units.fit import FitUnit
from vmp_ray.study.units.sensitivity import axis_tables, known_sites, sensitivity_request, with_axes
from vmp_ray.study.units.stops import Stops

_BUDGET = "correction_budget"


@dataclass(frozen=True, eq=False)
class Selection:
    """The hyperparameter values that a criterion prefers. `MetaPosterior.select` gives one.

    Attributes:
        psi: The chosen value of each hyperparameter that has a range, by name.
        value: The criterion there.
        se: The standard error of `value`, from both the data's points and the draws.
        warnings: Reasons to doubt the choice, as sentences.
        region: For each hyperparameter that was not held, the interval that is statistically as
            good as the chosen value.
        monte_carlo_se: The part of `se` that comes from the draws.
        profiles: A pandas frame of the criterion along each hyperparameter.
        corrected: Whether `value` comes from corrected draws. The choice is made on the flow's.

    Example:
        >>> study = vmp_ray.load("runs/survey")
        >>> chosen = study.select("elpd", "Z", hold={"bias_scale": 0.3})
        >>> low, high = chosen.region["eta"]
        >>> low <= chosen.psi["eta"] <= high
        True
    """

    psi: dict[str, float]
    value: float
    se: float
    warnings: list[str]
    region: dict[str, tuple[float, float]]
    monte_carlo_se: float
    profiles: pd.DataFrame
    corrected: bool = field(default_factory=bool)


class MetaPosterior:
    """A model's posterior at every hyperparameter value in the ranges that it was fitted for.

    `fit` gives one, and a `Study` is one. It is a single normalising flow, the variational
    meta-posterior (VMP), so draws at a new value need no refit.

    Example:
        >>> posterior = vmp_ray.load("runs/survey")
        >>> cut, bayes = (posterior.sample(4000, eta=eta, bias_scale=0.3) for eta in (0, 1))
        >>> print(cut["phi"].mean() < bayes["phi"].mean())
        True
    """

    def __init__(
        self, plan: Plan, engine: Engine, vmp: tuple[str, Record], vp_settings: Settings
    ) -> None:
        self._plan, self._engine, self._vp_settings = plan, engine, vp_settings
        self._vmp_key, self._records = vmp[0], dict([vmp])
        self._corrector = engine.corrector(vmp[1])
        self._stored_mode_doubts = wording.mode_doubts(self._corrector.stored_modes)
        self._on_progress: Callable[[Unit, TrainingReport | None], None] = lambda unit, report: None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value that the fit covers, for each hyperparameter that varies.

        Example:
            >>> vmp_ray.load("runs/survey").ranges["eta"]
            (0.0, 1.0)
        """
        return {axis.name: (axis.low, axis.high) for axis in self._plan.problem.domain.axes}

    @property
    def labels(self) -> dict[str, dict[int, list[str]]]:
        """The names of the elements that a text column labels, by site and axis of the site.

        Example:
            >>> vmp_ray.load("runs/survey").labels  # or, say, {"a": {0: ["north", "west"]}}
            {}
        """
        labels = self._plan.problem.labels.items()
        return {site: {axis: list(words) for axis, words in own.items()} for site, own in labels}

    def sample(
        self,
        n: int,
        seed: int = 0,
        *,
        method: str = "auto",
        resample: bool = False,
        extrapolate: bool = False,
        sites: str | Sequence[str] | None = None,
        correction_budget: Any = None,
        **psi: float | Sequence[float],
    ) -> dict[str, np.ndarray]:
        """Draw from the posterior at one value of each hyperparameter.

        Args:
            n: The number of draws.
            seed: The same seed gives the same draws.
            method: "auto" corrects the flow's draws as far as they need, by resampling or by MCMC,
                and logs which it used. "vmp" gives the flow's own draws. "vp" fits a new flow at
                these values alone, and "nuts" runs NUTS there. Both of those take much longer.
            resample: Whether to give a flow's draws after importance resampling, needed or not.
            extrapolate: Whether to allow a value outside `ranges`.
            sites: The sites to return. By default, every latent and deterministic site.
            correction_budget: How many times the usual work a correction may take. If your model
                has a hyperparameter of this name, the keyword gives that one's value.
            **psi: A value for each hyperparameter in `ranges`, such as `eta=0.5`. A vector
                takes a list.

        Returns:
            A NumPy array for each site, with the draws along its first axis.

        Warns:
            TrustWarning: If the draws fail their check, and no correction has mended them.

        Example:
            >>> study = vmp_ray.load("runs/survey")
            >>> draws = study.sample(4000, eta=0.1, bias_scale=0.5)
            >>> draws["phi"].shape
            (4000,)
        """
        if _BUDGET in self._plan.sweep.hyperparameters and correction_budget is not None:
            psi[_BUDGET], correction_budget = correction_budget, None
        options = Options(method, resample, extrapolate, sites, correction_budget)
        return self._sample(n, seed, options, psi)[0]

    def _sample(
        self, n: int, seed: int, options: Options, psi: Mapping[str, Any]
    ) -> tuple[Draws, Rung | None]:
        """With the rung that the method auto took."""
        method, _, extrapolate, sites, _ = options
        for name, value, least in (("the number of draws", n, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
        options.check()
        problem, doubts = self._plan.problem, []
        listed = [sites] if isinstance(sites, str) else () if sites is None else sites
        picked = known_sites(problem, "sites", listed) or tuple(problem.target.reported)
        values = int(n) * sum(math.prod(problem.target.outline[site].shape) for site in picked)
        if values > limits.DRAWN_VALUES:
            raise InputError(
                f"{n:,} draws have {values:,} values, and the limit is {limits.DRAWN_VALUES:,}"
            )
        # Only the VMP is confined to the range that it was trained on.
        unconfined = extrapolate or method in ("vp", "nuts")
        vector = problem.psi(psi, extrapolate=unconfined, remedy=", or ask to extrapolate")
        if unconfined and (outside := problem.domain.outside(vector)):
            check_defined(problem.target, vector, x64=problem.x64)
            doubts += [f"{outside[0]} is outside the trained range"] * (method in ("auto", "vmp"))
        where = describe(problem.domain.values(vector), 4)
        with working(f"Drawing at {where}"):
            draws, rung, found = self._draws(vector, int(n), int(seed), options, picked, where)
        doubts += found
        if rung:
            announce(rung, where)
        if undefined := [site for site in draws if not np.isfinite(draws[site]).all()]:
            doubts.append(f"some draws of {', '.join(undefined)} are not finite")
        for doubt in doubts:
            warnings.warn(doubt, TrustWarning, stacklevel=3)
        return {site: draws[site] for site in picked}, rung

    def _draws(
        self, psi: np.ndarray, n: int, seed: int, options: Options, sites: Sequence[str], where: str
    ) -> tuple[Draws, Rung | None, list[str]]:
        point, rng = tuple(psi.tolist()), np.random.default_rng(seed)
        if options.method == "nuts":
            draws, problems = self._nuts(point, n, seed, sites)
            return draws, None, [f"NUTS has not converged: {'; '.join(problems)}"] * bool(problems)
        corrector = self._refit(point) if options.method == "vp" else self._corrector
        if options.method == "auto" and not options.resample:
            need, budget = corrector.need(psi, n, quick=True), options.correction_budget or 1
            found = corrector.draws(psi, need, n, rng, sites, budget, SlowProgress(where))
            doubts = wording.correction_doubts(corrector, found, where, budget)
            return found.draws, found.rung, wording.mode_doubts(corrector.modes) + doubts
        corrector = corrector.without_search()
        doubts = wording.flow_doubts(corrector, corrector.need(psi, n, quick=True), where)
        fit = corrector.fit
        draw = partial(resampling.resample, fit) if options.resample else fit.draws
        return draw(psi, n, rng, sites), None, self._stored_mode_doubts + doubts

    def select(
        self,
        criterion: str | Callable[..., Any],
        site: str | None = None,
        *,
        hold: Mapping[str, float] | None = None,
        truth: Any = None,
        folds: int | None = None,
        refine: bool | None = None,
        minimize: bool | None = None,
    ) -> Selection:
        """Choose the hyperparameter values that are best by a criterion.

        An option that you leave out comes from the sweep's `select` entry for this criterion and
        site, if it has exactly one.

        Args:
            criterion: "elbo" for the evidence lower bound, "elpd" for the cross-validated log
                predictive density, "waic" for its quicker approximation, or "pmse" for the
                posterior mean squared error from known values. Or a JAX function from the dict
                of draws to one number, which is maximised.
            site: The observed site to predict, for "elpd" and "waic". For "pmse", the latent or
                deterministic site whose values are known.
            hold: Hyperparameters to keep at given values, such as `{"eta": 1}`.
            truth: For "pmse", the site's known values with None for the others, or their file.
            folds: For "elpd". By default there is one for each point up to 30 points, and else 10.
            refine: Whether to train further around the best values, and then choose again.
            minimize: Whether your function is a loss.

        Returns:
            A `Selection`.

        Example:
            >>> study = vmp_ray.load("runs/survey")
            >>> chosen = study.select("elpd", "Z", hold={"bias_scale": 0.3})
            >>> chosen.psi["eta"] < 0.1  # the suspect survey is too biased to help much
            True
        """
        function: UserFunction | None = criterion if callable(criterion) else None
        name = "function" if function else criterion
        listed = [
            plan
            for plan in self._plan.selections
            if not function and plan.select.criterion == name and site in (None, plan.select.site)
        ]
        given = {"site": site, "hold": hold, "truth": truth, "folds": folds}
        given |= {"refine": refine, "minimize": minimize}
        options = asdict(listed[0].select) if len(listed) == 1 else {"criterion": name}
        select = parse_select(options | {k: v for k, v in given.items() if v is not None})
        function = function or (listed[0].function if len(listed) == 1 else None)
        return self._select(select, function)

    def _select(self, select: Select, function: UserFunction | None) -> Selection:
        select = with_truth(select, Path.cwd(), self._plan.extension)
        plan = SelectionPlan(select, self._plan.problem, function)
        for unit in plan.units(self._vmp_key, self._records.__getitem__):
            record = self._record(unit, keep=not callable(function))
        found = SelectionResult.of(record.meta)
        doubts = self._stored_mode_doubts + found.result.warnings
        choice = replace(found.result, warnings=doubts)
        return Selection(**vars(choice), profiles=pd.DataFrame(found.tables[ProfileRow.table]))

    def sensitivity(
        self,
        *functions: Callable[..., Any],
        at: Mapping[str, float] | None = None,
        sites: Sequence[str] = (),
    ) -> dict[str, pd.DataFrame]:
        """Measure how far the posterior moves as each hyperparameter crosses its range.

        Args:
            *functions: Quantities to follow besides the sites. Each takes the dict of draws and
                gives a value for every draw.
            at: Where the other hyperparameters stay while one moves. By default, each stays at
                the median of the distribution that gave its range.
            sites: The sites to follow. By default, every latent and deterministic site.

        Returns:
            Three pandas frames, by name. "influence" ranks the hyperparameters by how far they
            move each site, in posterior standard deviations. "sensitivity" has the means and
            intervals along each range, and "trust" has the checks of the bare flow. The first two
            use corrected draws where the flow needs them.

        Example:
            >>> def total(draws):
            ...     return draws["phi"] + draws["bias"]
            >>> tables = vmp_ray.load("runs/survey").sensitivity(total, sites=["phi"])
            >>> sorted(set(tables["influence"]["site"]))
            ['phi', 'total']
        """
        problem = self._plan.problem
        by_number = {str(number): function for number, function in enumerate(functions)}
        listed: Iterable[str] = [sites] if isinstance(sites, str) else sites
        section = Sensitivity(dict(at or {}), tuple(listed), tuple(by_number))
        request = sensitivity_request(problem, section, by_number)
        stops = Stops(self._corrector, quick=False)
        with working("Checking the fit along each range"):
            bare, axes = diagnose(stops, problem, request), []
            for done, axis in enumerate(bare.axes_to_correct):
                text = f"Correcting the draws along {problem.domain.names[axis]}"
                show(text, done / len(bare.axes_to_correct))
                axes.append(axis_tables(stops, problem, request, axis))
        return {name: pd.DataFrame(rows) for name, rows in with_axes(bare.tables, axes).items()}

    def _refit(self, point: Point) -> Corrector:
        record = self._record(self._plan.fit(point, 0, self._vp_settings))
        return self._engine.corrector(record, self._records[self._vmp_key])

    def _nuts(
        self, point: Point, count: int, seed: int, sites: Sequence[str]
    ) -> tuple[Draws, tuple[str, ...]]:
        usual = self._plan.compare.nuts
        settings = replace(usual, draws=max(usual.draws, count))
        units = self._plan.chains(point, settings, purpose=seed or "reference")
        chains = [chain_of(self._record(unit)) for unit in units]
        draws = concatenate({site: chain.draws[site] for site in sites} for chain in chains)
        spaced = np.linspace(0, settings.draws_per_chain * settings.chains - 1, count).astype(int)
        problems = assess(chains, assessed_sites(self._plan.problem.target, sites)).problems
        return {site: values[spaced] for site, values in draws.items()}, problems

    def _record(self, unit: Unit, *, keep: bool = True) -> Record:
        """A unit's result, computed here if it is not known yet."""

        def on_report(report: TrainingReport) -> None:
            assert isinstance(unit, FitUnit)
            show_training(unit.label, unit.recipe, report)
            self._on_progress(unit, report)

        if unit.key not in self._records:
            self._on_progress(unit, None)
            with working(unit.label):
                self._records[unit.key] = run_here(unit, self._engine, self._records, on_report)
        return self._records[unit.key]
