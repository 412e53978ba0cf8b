"""The reasons to doubt a study's results, in words."""

from collections.abc import Mapping

import pandas as pd

from vmp_ray.inference.convergence import assess
from vmp_ray.inference.scalars import JOINT
from vmp_ray.service.state import StudyState
from vmp_ray.store.files import Record
from vmp_ray.store.records import chain_of

FAR = 0.2  # sds beyond the noise floor at which a marginal counts as far from NUTS


def fit_doubts(record: Record) -> list[str]:
    first, last = record.meta["history"][0], record.meta["history"][-1]
    doubts = []
    if last["impossible_share"] > 0.002:
        doubts.append(
            f"{last['impossible_share']:.1%} of the fit's draws have zero or undefined posterior "
            "density. Give each latent a support that keeps the data possible"
        )
    if last["objective"] > first["objective"] + 1:
        doubts.append("training made the fit worse than its start. Lower train.peak_rate")
    return doubts


def study_doubts(state: StudyState, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    doubts = fit_doubts(state.directory.get(state.stored(state.fits(None) or [])[0]))
    for search in state.plan.searches.values():
        for point, chains in zip(search.watch.psi, search.chains, strict=False):
            records = [chain_of(state.directory.get(chain.key)) for chain in chains]
            if problems := assess(records, state.plan.sites).problems:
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
    marginals = distances[(distances["method"] == "vmp") & (distances["scalar"] != JOINT)]
    far = marginals[
        marginals["reference_converged"] & (marginals["distance"] > marginals["floor"] + FAR)
    ]
    doubts += [
        f"at {row['point']}, the VMP's {row['scalar']} is {row['distance']:.2f} sd from NUTS"
        for row in far.sort_values("distance").groupby("point").tail(1).to_dict("records")
    ]
    return doubts
