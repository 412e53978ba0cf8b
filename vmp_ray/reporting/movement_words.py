"""The unit of a study's movements, which is the one that they were stored in."""

from vmp_ray.inference.analysis.movement import UNIT
from vmp_ray.questions.priors import WorstCaseRow
from vmp_ray.questions.sensitivity.curves import InfluenceRow
from vmp_ray.reporting.claim_words import is_as_written
from vmp_ray.store.migrations import EARLIER_UNIT
from vmp_ray.store.results import Outcome

_MEANINGS = {
    UNIT: "Movements are in normal scores (z) of the posterior {}: sds, if it is normal.",
    EARLIER_UNIT: "Movements are in sds of the posterior {}, so heavy tails make them small.",
}


def unit_of(outcome: Outcome) -> str:
    for kind in (InfluenceRow, WorstCaseRow):
        if "movement_unit" in (table := outcome.tables.get(kind.table, {})):
            return str(table["movement_unit"].iloc[0])
    return EARLIER_UNIT


def unit_sentence(outcome: Outcome) -> str:
    where = "as written" if is_as_written(outcome) else "at the centre"
    return _MEANINGS[unit_of(outcome)].format(where)
