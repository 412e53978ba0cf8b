"""Says a study's verdict as soon as it is known, with an estimate of the time that is left."""

import textwrap
from collections import Counter
from collections.abc import Callable, Sequence

from vmp_ray.questions.base import Question
from vmp_ray.questions.changes.left_out import LeftOutRow
from vmp_ray.questions.changes.safe_ranges import SafeRangesQuestion
from vmp_ray.questions.changes.scenarios import ScenarioRow
from vmp_ray.questions.claims.question import ClaimsQuestion
from vmp_ray.questions.prior_shapes import PriorShapesQuestion
from vmp_ray.questions.priors import PriorRow, PriorsQuestion
from vmp_ray.reporting.claim_words import claim_sentences
from vmp_ray.reporting.prior_words import diagnosis_sentences
from vmp_ray.reporting.terminal.bar import duration_text
from vmp_ray.reporting.terminal.results import WIDTH
from vmp_ray.store.results import Outcome, Timing
from vmp_ray.store.rows import frames_of, tables_of
from vmp_ray.study.conclusion import outcome_of
from vmp_ray.study.state import StudyState
from vmp_ray.units.base import Unit
from vmp_ray.units.fit import FitUnit

_OF_CLAIMS = PriorShapesQuestion, ClaimsQuestion, SafeRangesQuestion
_COMPILING = 1.5  # seconds, for each kind of unit


class EarlyVerdict:
    """The claims' sentences or, in an audit with no claims, the diagnoses of the priors."""

    def __init__(self, state: StudyState, say: Callable[[str], None], *, for_report: bool) -> None:
        self._state, self._say, self._for_report = state, say, for_report
        plan = state.plan
        self._questions: list[Question] = [plan.question(PriorsQuestion)]
        if plan.sweep.claims:
            self._questions = [plan.question(x) for x in _OF_CLAIMS]
        self._is_said = bool(plan.sweep.simulate)  # whose verdict comes last

    def review(self) -> None:
        """Call it whenever a unit has ended."""
        state = self._state
        if self._is_said or not state.winners.keys() >= state.plan.searches.keys():
            return
        if not (units := [unit for question in self._questions for unit in question.units(state)]):
            return
        if not all(state.has(unit.key) for unit in units):
            return
        self._is_said = True
        wanted = [unit for unit in state.units() if self._for_report or not unit.is_for_report]
        if left := [unit for unit in wanted if not state.settled([unit.key])]:
            outcome = self._outcome()
            sentences = claim_sentences(outcome) or [" ".join(diagnosis_sentences(outcome))]
            sentences += [f"Warning: {doubt}." for doubt in state.plan.problem.doubts]
            sentences.append(f"The rest should take about {self._time_left(units, left)}.")
            self._say("\n".join(textwrap.fill(sentence, WIDTH) for sentence in sentences))

    def _outcome(self) -> Outcome:
        """Without the scenarios and left-out rows, of which only some may be known."""
        outcome = outcome_of(self._state, "")
        for kind in (ScenarioRow, LeftOutRow):
            outcome.tables.pop(kind.table, None)
        if self._state.plan.audited_priors:  # its presence says that this is an audit
            priors = self._state.plan.audited_priors.items()
            rows = (PriorRow(site, x.family, note=x.why_unvaried) for site, x in priors)
            outcome.tables.setdefault(PriorRow.table, frames_of(tables_of(rows))[PriorRow.table])
        return outcome

    def _time_left(self, done: Sequence[Unit], left: list[Unit]) -> str:
        """Roughly. Training takes what the VMP did, and other work follows each axis."""
        state = self._state
        assert state.vmp
        fit, *verdict = (Timing.of(state.get(unit.key).meta).seconds for unit in (state.vmp, *done))
        each_kind = _COMPILING + 2 * min(verdict) * len(done)
        kinds = Counter(unit.kind for unit in left)
        total = fit * kinds.pop(FitUnit.kind, 0) + each_kind * len(kinds)
        return duration_text(total)
