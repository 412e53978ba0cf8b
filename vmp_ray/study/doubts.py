"""The reasons to doubt a study's results, in words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vmp_ray.inference.draws.scalars import JOINT
from vmp_ray.inference.samplers.convergence import assess
from vmp_ray.inference.verdicts import MOSTLY, is_far_from_reference
from vmp_ray.questions.doubtful_region import describe_region
from vmp_ray.questions.predictive import Unchecked
from vmp_ray.store.records import chain_of
from vmp_ray.store.results import Comparison
from vmp_ray.store.rows import (
    AUTO,
    CorrectionRow,
    DistanceRow,
    ReferenceRow,
    SensitivityRow,
    psi_columns,
)
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.units.wording import UNINFORMATIVE, remedy

_TOO_SLOW = (
    "This model is too slow for a run to correct its draws. The method auto of sample has a larger "
    "budget, which you can raise"
)


def as_sampled(table: pd.DataFrame, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """At each point, the rows of the corrected draws if it has any, and else the VMP's."""
    corrected = [row.point for row in CorrectionRow.of(tables.get(CorrectionRow.table))]
    return table[table["method"] == np.where(table["point"].isin(corrected), AUTO, "vmp")]


def far_marginals(tables: Mapping[str, pd.DataFrame]) -> list[DistanceRow]:
    """The worst marginal of the draws that users get, wherever it is far from the reference."""
    if (table := tables.get(DistanceRow.table)) is None:
        return []
    own = as_sampled(table[table["scalar"] != JOINT], tables)
    far = own[is_far_from_reference(own["distance"], own["floor"], own["reference_converged"])]
    return DistanceRow.of(far.sort_values("distance").groupby("point").tail(1))


def _trust_map_doubts(trust: pd.DataFrame, plan: Plan) -> list[str]:
    doubts, problem = [], plan.problem
    for stage in trust["stage"].unique():
        rows = trust[trust["stage"] == stage]
        part = f"stage {stage} of the VMP" if problem.target.has_two_stages else "the VMP"
        doubtful, checked = rows["verdict"] == "doubtful", f"{len(rows)} hyperparameter values"
        opening = f"{part} is doubtful at {doubtful.sum()} of the {checked} that were checked"
        if doubtful.mean() >= MOSTLY:
            doubts.append(f"{opening}. {remedy(problem.local(plan.flow), stage, _TOO_SLOW)}")
        elif doubtful.any():
            where = describe_region(psi_columns(rows, problem.domain.names), doubtful)
            doubts.append(f"{opening}: {where}. {_TOO_SLOW}")
        if blind := (rows["verdict"] == "uninformative").sum():
            doubts.append(f"for {part}, at {blind} of {checked}, {UNINFORMATIVE}. {_TOO_SLOW}")
    return doubts


def _uncorrected_stops(curves: pd.DataFrame | None) -> list[str]:
    if curves is None:
        return []
    stops = curves[curves["doubtful"]].drop_duplicates(["hyperparameter", "value"])
    return [
        f"the sensitivity to {name} could not be corrected at {name} = "
        f"{', '.join(f'{value:.3g}' for value in own['value'])}. The method auto of sample has a "
        "larger budget for those values"
        for name, own in stops.groupby("hyperparameter", sort=False)
    ]


def _unsure_answers(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    figures = {
        "claims": ("claim", "some probabilities of"),
        "priors": ("site", "the figures for the prior of"),
        "worst_cases": ("site", "the worst case for"),
    }
    return [
        f"{words} {', '.join(names)} may be off, because the draws could not be corrected there "
        f"or gave undefined values. The table {name} marks them as doubtful"
        for name, (column, words) in figures.items()
        if name in tables and len(names := tables[name][column][tables[name]["doubtful"]].unique())
    ]


def unchecked_sites(state: StudyState) -> list[str]:
    found = state.found(Unchecked, state.diagnosis()) or Unchecked()
    return [
        f"site '{site}' has no predictive check, since {reason}"
        for site, reason in found.unchecked.items()
    ]


def study_doubts(state: StudyState, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    diagnosis = state.diagnosed()
    doubts = [*state.plan.problem.doubts, *diagnosis.mode_doubts]
    if diagnosis.is_correctable:
        doubts += _uncorrected_stops(tables.get(SensitivityRow.table))
    elif "trust" in tables:
        doubts += _trust_map_doubts(tables["trust"], state.plan)
    doubts += _unsure_answers(tables)
    if diagnosis.simulation_error:
        doubts.append(
            f"there is no predictive check, since simulating data gave {diagnosis.simulation_error}"
        )
    doubts += unchecked_sites(state)
    for point in state.plan.points:
        doubts += (state.found(Comparison, state.comparison(point)) or Comparison()).doubts
    for search in state.plan.searches.values():
        for point, chains in zip(search.tracked.psi, search.chains, strict=False):
            records = [chain_of(state.store.get(key)) for key in state.stored(chains)]
            if records and (problems := assess(records, state.plan.sites).problems):
                doubts.append(
                    f"the {search.method.upper()} search scored trials against NUTS at "
                    f"{state.plan.describe(point)}, which has not converged: {'; '.join(problems)}"
                )
    doubts += [
        f"NUTS at {row.point} has not converged, so distances to it may mislead: {row.problems}"
        for row in ReferenceRow.of(tables.get(ReferenceRow.table))
        if not row.converged
    ]
    return doubts + [
        f"at {row.point}, the VMP's {row.scalar} is {row.distance:.2f} sd from NUTS"
        for row in far_marginals(tables)
    ]
