"""The reasons to doubt a study's results, in words."""

from collections.abc import Mapping

import pandas as pd

from vmp_ray.inference.draws.scalars import JOINT
from vmp_ray.inference.mcmc.convergence import assess
from vmp_ray.inference.verdicts import MOSTLY, is_far_from_reference
from vmp_ray.store.records import chain_of
from vmp_ray.store.rows import DistanceRow, ReferenceRow, psi_columns
from vmp_ray.study.doubtful_region import describe_region
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.study.units.diagnosis import UNINFORMATIVE, remedy


def far_marginals(tables: Mapping[str, pd.DataFrame]) -> list[DistanceRow]:
    """The VMP's worst marginal, at each point where it is far from the reference."""
    if (table := tables.get(DistanceRow.table)) is None:
        return []
    own = table[(table["method"] == "vmp") & (table["scalar"] != JOINT)]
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
            doubts.append(f"{opening}. {remedy(plan.flow, problem.local(plan.flow), stage)}")
        elif doubtful.any():
            where = describe_region(psi_columns(rows, problem.domain.names), doubtful)
            doubts.append(f"{opening}: {where}")
        if blind := (rows["verdict"] == "uninformative").sum():
            doubts.append(f"for {part}, at {blind} of {checked}, {UNINFORMATIVE}")
    return doubts


def study_doubts(state: StudyState, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    doubts = list(state.diagnosed().mode_doubts)
    doubts += _trust_map_doubts(tables["trust"], state.plan) if "trust" in tables else []
    for search in state.plan.searches.values():
        for point, chains in zip(search.tracked.psi, search.chains, strict=False):
            records = [chain_of(state.directory.get(key)) for key in state.stored(chains)]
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
