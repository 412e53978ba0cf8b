"""The reasons to doubt a study's results, in words."""

from collections.abc import Mapping

import pandas as pd

from vmp_ray.inference.mcmc.convergence import assess
from vmp_ray.reporting.summary import far_marginals
from vmp_ray.store.records import chain_of
from vmp_ray.study.doubtful_region import MOST, whereabouts
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.study.units.diagnosis import UNINFORMATIVE, remedy


def map_doubts(trust: pd.DataFrame, plan: Plan) -> list[str]:
    doubts, names = [], plan.problem.domain.names
    for stage, rows in trust.groupby("stage"):
        part = f"stage {stage} of the VMP" if plan.problem.target.has_two_stages else "the VMP"
        doubtful = rows["verdict"] == "doubtful"
        psi = rows.iloc[:, 1 : 1 + len(names)].set_axis(names, axis=1)
        if doubtful.mean() >= MOST:
            doubts.append(
                f"{part} is doubtful at {doubtful.sum()} of {len(rows)} values of psi checked. "
                + remedy(plan.flow, stage)
            )
        elif doubtful.any():
            doubts.append(
                f"{part} is doubtful at {doubtful.sum()} of {len(rows)} values of psi checked: "
                + whereabouts(psi, doubtful)
            )
        if blind := (rows["verdict"] == "uninformative").sum():
            doubts.append(f"for {part}, at {blind} of {len(rows)} values of psi, {UNINFORMATIVE}")
    return doubts


def study_doubts(state: StudyState, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    doubts: list[str] = state.diagnosed()["mode_doubts"]
    doubts += map_doubts(tables["trust"], state.plan) if "trust" in tables else []
    for search in state.plan.searches.values():
        for point, chains in zip(search.watch.psi, search.chains, strict=False):
            records = [chain_of(state.directory.get(key)) for key in state.stored(chains)]
            if records and (problems := assess(records, state.plan.sites).problems):
                doubts.append(
                    f"the {search.method.upper()} search scored trials against NUTS at "
                    f"{state.plan.describe(point)}, which has not converged: {'; '.join(problems)}"
                )
    if "references" not in tables:
        return doubts
    references, distances = tables["references"], tables["distances"]
    doubts += [
        f"NUTS at {row['point']} has not converged, so distances to it may mislead: "
        f"{row['problems']}"
        for row in references[~references["converged"]].to_dict("records")
    ]
    doubts += [
        f"at {row['point']}, the VMP's {row['scalar']} is {row['distance']:.2f} sd from NUTS"
        for row in far_marginals(distances).to_dict("records")
    ]
    return doubts
