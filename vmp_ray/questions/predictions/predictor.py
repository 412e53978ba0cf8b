"""Predictions and pointwise densities at posterior draws, for the fitted rows or for new ones."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from vmp_ray.binding.columns import listed
from vmp_ray.binding.new_rows import NewRows
from vmp_ray.errors import InputError, collected_doubts, doubt, note
from vmp_ray.frontends.numpyro import (
    AtDraws,
    Censoring,
    Prediction,
    RowTrial,
    censored_sites,
    failure_with,
)
from vmp_ray.inference.draws.scalars import Draws
from vmp_ray.inference.numerics.comparing import differ
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.inference.problem import Problem
from vmp_ray.questions.predictions.odd_cells import blamed, mended, naming_odd_cells, odd_cells
from vmp_ray.questions.predictions.standardised import balanced
from vmp_ray.store.export import Exported

_ENOUGH = 256  # draws, to see what a mask would hide


@dataclass(frozen=True)
class Predictor:
    problem: Problem
    psi: np.ndarray
    rows: NewRows | None = None

    @classmethod
    def of(cls, problem: Problem, psi: np.ndarray, rows: NewRows | None) -> "Predictor":
        """New rows are refused if the model could not predict them rightly."""
        if rows is None:
            return cls(problem, psi)
        quietly = warnings.catch_warnings(action="ignore")
        with precision(problem.x64), quietly, collected_doubts() as doubts:
            rows = naming_odd_cells(rows, partial(_checked, problem, psi))
        for text in doubts:
            doubt(text)
        if rows.balances:
            columns = listed(map(rows.fitted.column_name, rows.balances))
            note(f"Note: the model centres or scales {columns} by the fitted rows' mean and sd.")
        return cls(problem, psi, rows)

    @cached_property
    def _model(self) -> AtDraws:
        joined = self.rows.joined().arguments() if self.rows else None
        shares = {}
        if self.rows:
            made_up = self.rows.made_up
            shares = {old: new / (new + made_up[old]) for old, new in self.rows.lengths.items()}
        return AtDraws(self.problem.target, self.psi, joined, shares)

    @property
    def size(self) -> int:
        """The number of values that are predicted at each draw."""
        with precision(self.problem.x64):
            return self._model.size()

    def predictions(self, draws: Draws, seed: int) -> Draws:
        found, failures = self._simulated(draws, seed)
        if not found:
            raise InputError(
                "there is nothing to predict: "
                + (
                    "; ".join(map(self._failure, failures.items()))
                    or "no observed site has these rows and a distribution that can be drawn "
                    "from. A factor has none"
                )
            )
        if self.rows:
            self._check_infinite_cells(self.rows, found, draws, seed)
        self._explain(found, failures, draws)
        target = self.problem.target
        return {target.outline[n].shown_name: found[n].values for n in target.outline if n in found}

    def exported(self, draws: Draws, seed: int) -> Exported:
        latents = self.problem.target.outline.drawn
        with precision(self.problem.x64):
            logs, kept, observed = self._model.pointwise(draws, seed)
        predicted, failures = self._simulated(draws, seed)
        censored = self._explain(predicted, failures, draws)
        groups = {
            "posterior": draws,
            "posterior_predictive": {name: found.values for name, found in predicted.items()},
            "log_likelihood": {name: x for name, x in logs.items() if name not in latents},
            "log_prior": {name: logs[name] for name in latents if name in logs},
            "observed_data": observed,
        }
        return Exported(groups, kept, {name: how.terms for name, how in censored.items()})

    def _simulated(self, draws: Draws, seed: int) -> tuple[dict[str, Prediction], dict[str, str]]:
        """With the reason for each site that could not be."""
        with precision(self.problem.x64):
            return self._model.predictions(draws, seed)

    def _failure(self, failure: tuple[str, str]) -> str:
        name, reason = failure
        shown = self.problem.target.outline[name].shown_name
        return f"site '{shown}' has no predictions, since {reason}"

    def _check_infinite_cells(
        self, rows: NewRows, found: Mapping[str, Prediction], draws: Draws, seed: int
    ) -> None:
        """An infinite limit, say, may do no harm."""
        if not (cells := [odd for odd in odd_cells(rows) if odd.is_infinite]):
            return

        def count(other: NewRows, flag: str) -> int:
            predicted = (
                found if other is rows else replace(self, rows=other)._simulated(draws, seed)[0]
            )
            return sum(getattr(site, flag).any(axis=0).sum() for site in predicted.values())

        def spoiling(flag: str) -> str | None:
            if not count(rows, flag):
                return None
            least = count(mended(rows, cells), flag)
            if least >= count(rows, flag):
                return None
            guilty = blamed(rows, lambda other: count(other, flag) <= least)
            return (guilty or cells[0]).text(rows)

        if cell := spoiling("is_undefined"):
            raise InputError(
                f"{cell}, which makes predictions infinite or undefined. Correct it, or remove "
                "the row"
            )
        if cell := spoiling("is_certain"):
            doubt(f"{cell}, which makes an outcome certain. Correct it, unless you mean that")

    def _explain(
        self, found: Mapping[str, Prediction], failures: Mapping[str, str], draws: Draws
    ) -> dict[str, Censoring]:
        """Tells the user of all that the predictions are not."""
        target, few = self.problem.target, {name: x[:_ENOUGH] for name, x in draws.items()}
        for failure in failures.items():
            note(f"Note: {self._failure(failure)}.")

        def for_fitted_rows() -> Draws:
            fitted = replace(self, rows=None)._simulated(few, 0)[0] if self.rows else found
            return {name: prediction.values for name, prediction in fitted.items()}

        with precision(self.problem.x64):
            censored = censored_sites(target, self.psi, draws, for_fitted_rows)
            unconditioned = [] if self.rows else self._model.joint_over_rows()
        for name, prediction in found.items():
            shown = target.outline[name].shown_name
            if prediction.is_undefined.any():
                doubt(_undefined(shown, prediction.is_undefined, "new row" if self.rows else "row"))
            if name in censored:
                doubt(
                    f"the predictions of '{shown}' have no censoring or truncation, though "
                    f"{censored[name].reason}. Apply that step to them before you compare them "
                    "with data"
                )
            if name in unconditioned:
                doubt(
                    f"site '{shown}' is one distribution over all the rows, so each prediction "
                    "is a fresh data set that need not pass near the fitted outcomes. To "
                    "condition on those, give predict the rows as new data"
                )
        return censored


def _undefined(name: str, is_undefined: np.ndarray, unit: str) -> str:
    places = np.argwhere(is_undefined.any(axis=0))
    where = f", first in {unit} {places[0, 0] + 1}" if places.size else ""
    return (
        f"{is_undefined.sum():,} of the {is_undefined.size:,} predicted values of '{name}' are "
        f"infinite or undefined{where}. The model may overflow there, or take the log or the root "
        "of a value that does not allow it"
    )


def _checked(problem: Problem, psi: np.ndarray, rows: NewRows) -> NewRows:
    target = problem.target

    def trial_of(rows: NewRows) -> RowTrial:
        return RowTrial(target, psi, rows.joined().arguments())

    try:
        if not trial_of(rows).grows():
            rows = replace(rows, counts_grow=True)
        _check_new_groups(problem, trial := trial_of(rows), rows)
        trial.check_indices()
        try:
            trial.check_fitted_rows()
        except InputError:
            if target.model.upstream or not (kept := balanced(rows, trial_of)):
                _check_unknown_columns(trial, rows)  # which may say more
                raise
            rows, trial = kept, trial_of(kept)
        _check_unknown_columns(trial, rows)
        trial.check_factors()
    except InputError:
        raise
    except Exception as error:
        failure = failure_with(target, rows.joined().arguments(), error)
        raise InputError(f"with the new rows after the fitted ones, {failure}") from None
    return rows


def _check_new_groups(problem: Problem, trial: RowTrial, rows: NewRows) -> None:
    """A new label needs new latent values. One of a site's may be the reference, and so absent."""
    outline = problem.target.outline
    for name, (count, added) in rows.added.items():
        sites = [
            site
            for site, shape in trial.grown_latents.items()
            for old, new in zip(outline[site].shape, shape, strict=True)
            if new - old == added and abs(old - count) <= 1
        ]
        column = rows.fitted.column_name(name)
        if not sites and name in rows.fitted.coding.labels:
            raise InputError(
                f"'{column}' has a new label, but no latent site gains a value for it, so there is "
                "no new group to draw. Size that site's plate from the column, or by an argument"
            )
        priors = [problem.priors[site] for site in sites]
        if sites and all(x.is_top_level and not x.scaled_by for x in priors):
            note(f"Note: a new '{column}' gets its {', '.join(sites)} from that site's own prior.")


def _check_unknown_columns(trial: RowTrial, rows: NewRows) -> None:
    """The new rows may lack a column only if no prediction depends on it."""

    def predicted(varied: Collection[str]) -> Any:
        return trial.predicted(rows.probing.joined(varied).arguments())

    if (unknown := rows.unknown) and differ(low := predicted(()), predicted(unknown)):
        guilty = (why for name, why in unknown.items() if differ(low, predicted([name])))
        raise InputError(next(guilty, next(iter(unknown.values()))))
