"""The reasons to doubt a study's results, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from vmp_ray.inference.convergence import assess
from vmp_ray.inference.domain import describe
from vmp_ray.inference.scalars import JOINT
from vmp_ray.service.diagnosis import UNINFORMATIVE, remedy
from vmp_ray.service.plan import Plan
from vmp_ray.service.state import StudyState
from vmp_ray.store.records import chain_of

_LISTED = 3  # doubtful values of psi that are named one by one
_MOST = 0.85  # share of a region that must be doubtful for it to be named as a whole
FAR = 0.2  # sds beyond the noise floor at which a marginal counts as far from NUTS


def _extremes(psi: pd.DataFrame, doubtful: "pd.Series[bool]") -> Iterator[tuple[str, Any]]:
    """For each hyperparameter and side, the longest run from that end that is mostly doubtful."""
    for name in psi:
        for sign, word in ((1, "at most"), (-1, "at least")):
            for limit in sorted(set(sign * psi[name][doubtful]), reverse=True):
                inside = sign * psi[name] <= limit
                if inside.sum() > 2 and doubtful[inside].mean() >= _MOST:
                    yield f"where {name} is {word} {sign * limit:.3g}", inside
                    break


def _places(psi: pd.DataFrame, doubtful: "pd.Series[bool]") -> str:
    """Where the doubtful points are: by thresholds where they fit, and one by one otherwise."""
    places, left = [], doubtful
    for words, inside in sorted(_extremes(psi, doubtful), key=lambda pair: -pair[1].sum()):
        if (inside & left).sum() > 1:
            places.append(f"mostly {words}" if (inside & ~doubtful).any() else words)
            left = left & ~inside
    places += [f"at {describe(dict(psi.loc[i]), 3)}" for i in psi.index[left][:_LISTED]]
    more = left.sum() - _LISTED
    return "; ".join(places) + (f"; and at {more} more (see the trust table)" if more > 0 else "")


def map_doubts(trust: pd.DataFrame, plan: Plan) -> list[str]:
    doubts, names = [], plan.problem.domain.names
    for stage, rows in trust.groupby("stage"):
        part = f"stage {stage} of the VMP" if plan.problem.target.has_two_stages else "the VMP"
        doubtful = rows["verdict"] == "doubtful"
        psi = rows.iloc[:, 1 : 1 + len(names)].set_axis(names, axis=1)
        if doubtful.mean() >= _MOST:
            doubts.append(
                f"{part} is doubtful at {doubtful.sum()} of {len(rows)} values of psi checked. "
                + remedy(plan.flow, stage)
            )
        elif doubtful.any():
            doubts.append(
                f"{part} is doubtful at {doubtful.sum()} of {len(rows)} values of psi checked: "
                + _places(psi, doubtful)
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
    marginals = distances[(distances["method"] == "vmp") & (distances["scalar"] != JOINT)]
    far = marginals[
        marginals["reference_converged"] & (marginals["distance"] > marginals["floor"] + FAR)
    ]
    doubts += [
        f"at {row['point']}, the VMP's {row['scalar']} is {row['distance']:.2f} sd from NUTS"
        for row in far.sort_values("distance").groupby("point").tail(1).to_dict("records")
    ]
    return doubts
