"""A new analysis is one `Question`, and one line in `QUESTIONS`."""

import shutil
from dataclasses import dataclass

import pytest

from survey_case import ROOT
from vmp_ray.questions.base import Question, found_tables
from vmp_ray.questions.catalogue import QUESTIONS
from vmp_ray.store.results import Findings
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.conclusion import concluded, finish_here
from vmp_ray.study.mending import stored_plan
from vmp_ray.study.state import StudyState
from vmp_ray.units.base import UnitTraits, run_here


@dataclass(frozen=True)
class StepsUnit(UnitTraits):
    kind, key, label = "tally", "tally-of-steps", "a tally of the steps"
    needs: tuple[str, ...]

    def run(self, engine, needed):
        (vmp,) = needed.values()
        yield Findings({"tally": [{"steps": vmp.meta["history"][-1]["step"]}]}).record()


class StepsQuestion(Question):
    def description(self):
        return ["the steps"]

    def key_parts(self):
        return ["steps"]

    def counts(self):
        return {StepsUnit: 1}

    def units(self, study):
        return [StepsUnit((study.vmp.key,))] if study.vmp else []

    def tables(self, study):
        return found_tables(study, self.units(study))

    def doubts(self, study, tables):
        return [f"{len(tables['tally'])} tally is too few"]

    def results(self, study):
        return {"tallied": True}


@pytest.fixture
def directory(tmp_path):
    return RunDirectory(shutil.copytree(ROOT / "tests/fixtures/format-8", tmp_path / "run"))


def test_a_listed_question_is_planned_run_and_concluded(directory, monkeypatch):
    monkeypatch.setattr("vmp_ray.questions.catalogue.QUESTIONS", [*QUESTIONS, StepsQuestion])
    plan, before = stored_plan(directory, directory.inputs()), directory.results()
    assert plan.key != before.plan
    assert plan.description()[-1] == "the steps"
    state = StudyState(plan, directory)
    assert state.remaining() == {"tally": 1}

    def run(unit):
        return run_here(unit, None, {key: directory.get(key) for key in unit.needs})

    finish_here(state, run, for_report=True)
    results, tables = concluded(state)
    assert list(tables["tally"]["steps"]) == [tables["history"]["step"].max()]
    assert results.warnings == [*before.warnings, "1 tally is too few"]
    assert results.extras == {"tallied": True}


def test_the_released_orders_are_kept(directory):
    state = StudyState(stored_plan(directory, directory.inputs()), directory)
    urgency = dict.fromkeys(unit.kind for unit in state.units())
    assert list(urgency) == ["fit", "claim", "audit", "comparison", "diagnosis", "explorer"]
    assert [kind for kind, count in state.counts().items() if count] == [*directory.status().stages]
    assert concluded(state)[0] == directory.results()
