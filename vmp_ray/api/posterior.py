"""A fitted VMP and the questions that it answers."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmp_ray.api.sampling import Options, Sampling, check_size
from vmp_ray.api.saving import save_run, storable_inputs
from vmp_ray.binding.coding import Data
from vmp_ray.binding.inputs import with_truth
from vmp_ray.binding.new_rows import new_rows
from vmp_ray.errors import InputError, note
from vmp_ray.frontends.numpyro import function_of
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.questions.diagnosis import diagnose
from vmp_ray.questions.functions import UserFunction
from vmp_ray.questions.predictions.new_suspects import new_suspects, with_arguments
from vmp_ray.questions.predictions.predictor import Predictor
from vmp_ray.questions.selection_plan import SelectionPlan
from vmp_ray.questions.sensitivity import axis_tables, sensitivity_request, with_axes
from vmp_ray.reporting.terminal.bar import show, working
from vmp_ray.reporting.terminal.results import summary_text
from vmp_ray.store.export import as_tree, for_arviz
from vmp_ray.store.files import Record
from vmp_ray.store.migrations import FORMAT
from vmp_ray.store.results import Manifest, Outcome, SelectionResult, StoredModel
from vmp_ray.store.rows import ProfileRow
from vmp_ray.store.run_directory import RunDirectory, versions
from vmp_ray.store.units import InMemory
from vmp_ray.study.conclusion import concluded, finish_here
from vmp_ray.study.doubts import unchecked_sites
from vmp_ray.study.plan import Plan
from vmp_ray.study.search_plan import Settings
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.schema import Select, Sensitivity
from vmp_ray.sweep.validation import parse_select
from vmp_ray.units.engine import Engine
from vmp_ray.units.stops import Stops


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


class MetaPosterior(Sampling):
    """A model's posterior at every hyperparameter value in the ranges that it was fitted for.

    `fit` and `audit` give one, and a `Study` is one. In a notebook it displays its verdict.
    It is a single normalising flow, the variational
    meta-posterior (VMP), so draws at a new value need no refit.

    Example:
        >>> posterior = vmp_ray.load("runs/survey")
        >>> cut, bayes = (posterior.sample(4000, eta=eta, bias_scale=0.3) for eta in (0, 1))
        >>> print(cut["phi"].mean() < bayes["phi"].mean())
        True
    """

    def __init__(
        self, plan: Plan, engine: Engine, vmp: tuple[str, Record], vp_settings: Settings, data: Data
    ) -> None:
        super().__init__(plan, engine, vmp, vp_settings)
        self._data, self._name = data, "audit" if plan.varied_priors else "fit"
        self._origin: Any = function_of(plan.problem.target)  # or the user's own, or its source

    def __repr__(self) -> str:
        ranges = (f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
        return f"<vmp_ray.{type(self).__name__}: {', '.join(ranges) or 'nothing varies'}>"

    def __str__(self) -> str:
        return summary_text(self._outcome) if "_outcome" in vars(self) else repr(self)

    def _repr_html_(self) -> str:
        from vmp_ray.reporting.html.page import verdict_html  # Plotly is slow to import

        return verdict_html(self._outcome)

    @cached_property
    def _outcome(self) -> Outcome:
        return self._finished(sliders=False)

    def _finished(self, *, sliders: bool) -> Outcome:
        """The rest of the study, done in this process."""
        state = StudyState(self._plan, InMemory(self._records))
        with working("Checking the fit"):
            finish_here(state, self._record, sliders=sliders)
        (results, tables), plan = concluded(state), self._plan
        for text in unchecked_sites(state):
            note(f"Note: {text}.")
        manifest = Manifest(
            FORMAT, self._name, "", {}, StoredModel([], "", ""), "", self.ranges, versions()
        )
        return Outcome(
            manifest, plan.sweep, results, tables, results.sliders(state.store), plan.extension
        )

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

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The results as pandas frames, by name. docs/run-directory.md lists their columns.

        After `fit`, they are worked out when they are first needed.

        Example:
            >>> influence = vmp_ray.load("runs/survey").tables["influence"]
            >>> sorted(influence.query("site == 'phi'")["hyperparameter"])
            ['bias_scale', 'eta']
        """
        return self._outcome.tables

    @property
    def warnings(self) -> list[str]:
        """Every reason that was found to doubt the results, as a list of sentences.

        Example:
            >>> vmp_ray.load("runs/survey").warnings
            []
        """
        return list(self._outcome.results.warnings)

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
                takes a list. A prior's width, and an audit's `likelihood_power`, are 1 by default.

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
        given = {"method": method, "resample": resample, "extrapolate": extrapolate, "sites": sites}
        options = self._options(psi, correction_budget, **given)
        return self._sample(n, seed, options, psi)[0]

    def predict(
        self,
        n: int,
        data: Any = None,
        seed: int = 0,
        *,
        method: str = "auto",
        correction_budget: Any = None,
        **psi: float | Sequence[float],
    ) -> dict[str, np.ndarray]:
        """Draw the observed sites afresh, for the fitted rows or for new ones.

        Args:
            n: The number of draws.
            data: New rows, as a pandas frame, a mapping or the path of a file. They need the
                columns that the predictions depend on, and only labels that the fit has seen.
            seed: The same seed gives the same draws.
            method: As in `sample`.
            correction_budget: As in `sample`.
            **psi: A value for each hyperparameter, as in `sample`.

        Returns:
            A NumPy array for each observed site, with the draws along its first axis.

        Warns:
            TrustWarning: As `sample` does, and if some predictions are not finite, or leave out a
                censoring or a truncation.

        Example:
            >>> study = vmp_ray.load("runs/survey")
            >>> study.predict(1000, eta=0.1, bias_scale=0.5)["Z"].shape
            (1000, 15)
        """
        if "data" in self._plan.sweep.hyperparameters and isinstance(data, Real):
            psi["data"], data = float(data), None
        return self._predict(
            n, data, seed, self._options(psi, correction_budget, method=method), psi
        )

    def _predict(
        self, n: int, data: Any, seed: int, options: Options, psi: Mapping[str, Any]
    ) -> Draws:
        problem = self._plan.problem
        vector = problem.psi(psi, extrapolate=options.method in ("vp", "nuts"))
        rows = None if data is None else new_rows(self._data, self._plan.sweep, data)
        predictor = Predictor.of(problem, vector, rows)
        latents = problem.target.outline.drawn
        check_size(n, problem.target, latents, x64=problem.x64, more=predictor.size)
        draws, _ = self._sample(n, seed, options._replace(sites=latents), psi)
        with working("Predicting"):
            return predictor.predictions(draws, seed)

    def infer(
        self,
        n: int,
        data: Any,
        seed: int = 0,
        *,
        correction_budget: Any = None,
        **psi: float | Sequence[float],
    ) -> dict[str, np.ndarray]:
        """Draw the local sites of new suspect data, given this fit's shared sites.

        It is for semi-modular inference. Nothing is refitted, so the new data do not change the
        shared sites, and the fitted suspect data do not enter the local ones.

        Args:
            n: The number of draws.
            data: The new rows, as in `predict`, with every column that the suspect data need.
            seed: The same seed gives the same draws.
            correction_budget: As in `sample`, but it is 0.1 by default.
            **psi: A value for each hyperparameter, as in `sample`.

        Returns:
            A NumPy array for each local site, and for each deterministic site that reads one.

        Warns:
            TrustWarning: As `sample` does.

        Example:
            >>> study = vmp_ray.load("runs/survey")
            >>> draws = study.infer(4000, {"y": [4.9, 5.3, 4.8]}, eta=0, bias_scale=10)
            >>> print(draws["bias"].mean() > 4)
            True
        """
        budget = self._options(psi, correction_budget).correction_budget
        return self._infer(n, data, seed, budget, psi)[0]

    def _infer(
        self, n: int, data: Any, seed: int, budget: Any, psi: Mapping[str, Any]
    ) -> tuple[Draws, Labels]:
        problem, plan = self._plan.problem, self._plan
        if not problem.target.local_sites:
            raise InputError(
                "infer draws the local sites of a semi-modular model, and this fit has none. "
                "List them under local, and fit again. For new outcomes, use predict"
            )
        vector = problem.psi(psi)
        with working("Inferring the local sites"):
            if own := plan.extension.new_data(data):
                new = with_arguments(problem, *own)
            else:
                new = new_suspects(problem, vector, self._data, plan.sweep, data)
            return self._inferred(n, seed, budget, vector, new), new.problem.labels

    def to_arviz(
        self,
        n: int,
        seed: int = 0,
        *,
        method: str = "auto",
        correction_budget: Any = None,
        **psi: float | Sequence[float],
    ) -> Any:
        """Draws, with all that ArviZ needs for its summaries, LOO and checks.

        Args:
            n: The number of draws. They are given as one chain.
            seed: The same seed gives the same draws.
            method: As in `sample`.
            correction_budget: As in `sample`.
            **psi: A value for each hyperparameter, as in `sample`.

        Returns:
            An `InferenceData` if ArviZ 0.x is installed. Otherwise an `xarray.DataTree`, as ArviZ
            1.x uses. Its groups are posterior, posterior_predictive, log_likelihood, log_prior and
            observed_data, and its dimensions are the model's plates. Masked points are left out of
            log_likelihood and observed_data.

        Example:
            >>> found = vmp_ray.load("runs/survey").to_arviz(1000, eta=0.1, bias_scale=0.5)
            >>> found.log_likelihood["Z"].shape
            (1, 1000, 15)
        """
        return for_arviz(
            self._export(n, seed, self._options(psi, correction_budget, method=method), psi)
        )

    def _export(self, n: int, seed: int, options: Options, psi: Mapping[str, Any]) -> Any:
        problem = self._plan.problem
        vector = problem.psi(psi, extrapolate=options.method in ("vp", "nuts"))
        predictor = Predictor.of(problem, vector, None)
        densities = sum(math.prod(site.inner_shape) for site in problem.target.outline.values())
        check_size(n, problem.target, problem.target.outline, x64=problem.x64, more=densities)
        draws, correction = self._sample(n, seed, options, psi)
        facts = {"correction": correction} if correction else {}
        with working("Exporting"):
            exported = predictor.exported(draws, seed)
        return as_tree(
            exported, problem, facts | problem.domain.values(vector) | {"method": options.method}
        )

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, which is one HTML file that needs no network.

        Args:
            path: The file to write.

        Returns:
            Its absolute path.

        Example:
            >>> vmp_ray.load("runs/survey").report("survey.html").name
            'survey.html'
        """
        from vmp_ray.reporting.html.page import write_page

        if (file := Path(path).expanduser().absolute()).is_dir():
            raise InputError(f"{path} is a folder. Name a file, such as report.html")
        return write_page(file, self._finished(sliders=True))

    def save(self, directory: str | os.PathLike[str]) -> Path:
        """Store this fit as a run directory, which `load` and every command can open.

        A model from a notebook's cell is stored as its text, with the imports, functions and
        constants that it uses.

        Args:
            directory: A new or empty folder.

        Returns:
            Its absolute path.

        Raises:
            InputError: If the model cannot be stored as source text. The message says what to do.

        Example:
            >>> copy = vmp_ray.load("runs/survey").save("runs/copy")
            >>> vmp_ray.load(copy).ranges["eta"]
            (0.0, 1.0)
        """
        inputs = storable_inputs(self._name, self._plan, self._data, self._origin)
        return save_run(
            RunDirectory(directory), inputs, self._plan.problem, self._records, self._record
        )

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
                predictive density, "waic" for its quicker approximation, "log_score" for the
                posterior's log density at known values, or "pmse" for its mean squared error from
                them. Or a JAX function from the dict of draws to one number, which is maximised.
            site: The observed site to predict, for "elpd" and "waic". For "log_score" and "pmse",
                the latent or deterministic site whose values are known.
            hold: Hyperparameters to keep at given values, such as `{"eta": 1}`.
            truth: That site's known values with None for the others, or their file.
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
        plan = SelectionPlan(select, self._plan.problem, function, self._plan.sweep.conventions)
        for unit in plan.units(self._vmp_key, self._records.__getitem__):
            record = self._record(unit, keep=not callable(function))
        found = SelectionResult.of(record.meta)
        doubts = [*self._plan.problem.doubts, *self._stored_mode_doubts, *found.result.warnings]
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
            move each site, in normal scores of the posterior at the centre, which are sds if it is
            normal. "sensitivity" has the means and intervals along each range, and "trust" has the
            checks of the bare flow. The first two use corrected draws where the flow needs them.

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
