"""A run whose files are cut, edited or missing. Nothing here trains, or starts Ray."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import survey_case
import vmp_ray
from survey_case import ROOT
from vmp_ray import InputError
from vmp_ray.api.fit import Fit, StoredFit
from vmp_ray.api.planning import _check_stored_sweep, read_plan
from vmp_ray.api.runner import run_study
from vmp_ray.cli import commands
from vmp_ray.cluster.session import RaySession
from vmp_ray.questions.sensitivity.question import SensitivityQuestion
from vmp_ray.reporting.html import page
from vmp_ray.reporting.terminal.status import status_text
from vmp_ray.store import files
from vmp_ray.store.migrations import conventions_of
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.conclusion import concluded
from vmp_ray.study.plan import Plan
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.sweep_file import read_sweep

FIXTURES = ROOT / "tests/fixtures"
PAGE = "<html>\n<p>A report</p>\n</html>"
pytestmark = pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning")


class NoWork(RaySession):
    def connect(self):
        raise InterruptedError("there is work to do")


@pytest.fixture(scope="module", autouse=True)
def short_reports():
    """A real page takes seconds to draw."""

    def write(path, *_):
        files.write_text(path, PAGE)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "write_page", write)
        patch.setattr("vmp_ray.api.runner.write_page", write)
        patch.setattr("vmp_ray.api.runner.figures", lambda *_, **__: {})
        yield


def resume(path, study):
    run_study(*study, RunDirectory(path), NoWork(None))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """A multilevel model of a table with text and gaps, in format 3 and brought up to date."""
    old = shutil.copytree(FIXTURES / "format-3", tmp_path_factory.mktemp("runs") / "old")
    inputs = RunDirectory(old).inputs()
    sweep = replace(inputs.sweep, wandb=replace(inputs.sweep.wandb, mode="disabled"))
    inputs = replace(inputs, sweep=sweep)
    study = inputs, Plan.of(inputs, inputs.problem())
    new = shutil.copytree(old, old.with_name("new"))
    resume(new, study)
    shutil.rmtree(new / "replaced", ignore_errors=True)
    (old / "report.html").write_text(PAGE)
    return {"old": old, "new": new, "study": study, "tables": vmp_ray.load(old).tables}


@pytest.fixture(params=["old", "new"])
def run(request, originals, tmp_path):
    return shutil.copytree(originals[request.param], tmp_path / request.param)


@pytest.fixture
def new(originals, tmp_path):
    return shutil.copytree(originals["new"], tmp_path / "new")


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def cut_at_a_line(path):
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: len(lines) // 2]))


def remove(path):
    path.unlink()


def edit(path):
    if path.suffix == ".npz":
        record = files.read_record(path)
        arrays = {name: x + 1 if x.dtype.kind == "f" else x for name, x in record.arrays.items()}
        files.write_record(path, replace(record, arrays=arrays))
    elif path.suffix == ".py":
        path.write_text(f"open({str(path.parents[1] / 'executed')!r}, 'w')\n" + path.read_text())
    else:
        before, after = {
            "results.json": ("0.", "1."),
            "reading.json": ("Leeds", "York"),
            "run.json": ('"model": "', '"model": "0'),
            "functions.json": ("{}", '{"a": 1}'),
        }.get(path.name, ("0.", "9."))
        assert before in path.read_text()
        path.write_text(path.read_text().replace(before, after))


def slow(*cases):
    tuples = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=pytest.mark.slow) for case in tuples]


def contents(folder):
    found = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def assert_whole(study, originals):
    assert study.tables.keys() == originals["tables"].keys()
    for name in study.tables.keys() - {"costs"}:  # which format 3 gives in another way
        pd.testing.assert_frame_equal(study.tables[name], originals["tables"][name])


@pytest.mark.parametrize("harm", [cut_at_a_line, *slow(edit, cut, remove)])
@pytest.mark.parametrize("name", ["tables/posteriors.csv", "results.json"])
def test_load_rebuilds_results_and_keeps_what_it_replaces(run, originals, name, harm, caplog):
    harm(run / name)
    harmed = contents(run).get(name)
    assert_whole(vmp_ray.load(run), originals)
    assert f"{name} was found missing or damaged, and rebuilt from" in caplog.text
    assert contents(run).get(f"replaced/{name}") == harmed
    caplog.clear()
    assert_whole(vmp_ray.load(run), originals)
    assert not caplog.text


def test_a_cut_report_is_written_again(run, caplog):
    cut_at_a_line(run / "report.html")
    vmp_ray.load(run)
    assert (run / "report.html").read_text() == PAGE
    assert "report.html was found missing or damaged" in caplog.text


@pytest.mark.parametrize("run", ["new", *slow("old")], indirect=True)
def test_a_run_that_cannot_be_written_is_rebuilt_in_memory(run, originals, tmp_path, caplog):
    cut_at_a_line(run / "tables/sensitivity.csv")
    cut(run / "results.json")
    before = contents(run)
    with RunDirectory(run).held():  # permissions would not stop root
        study = vmp_ray.load(run)
    assert_whole(study, originals)
    assert "rebuilt in memory only" in caplog.text
    assert contents(run) == before
    copy = study.save(tmp_path / "copy")
    caplog.clear()
    assert_whole(vmp_ray.load(copy), originals)
    assert not caplog.text


@pytest.mark.parametrize("harm", [edit, *slow(cut, remove)])
@pytest.mark.parametrize("name", ["model/clinics.py", *slow("data.npz")])
def test_a_damaged_model_or_data_file_is_refused_and_then_restored(run, originals, name, harm):
    harm(run / name)
    harmed, units = contents(run).get(name), contents(run / "units")
    for attempt in (lambda: vmp_ray.load(run), lambda: read_plan(run / "sweep.yaml", [], out=run)):
        with pytest.raises(InputError, match=f"{name} is missing or damaged.*original sweep"):
            attempt()
    assert not (run / "executed").exists()
    resume(run, originals["study"])
    assert_whole(vmp_ray.load(run), originals)
    assert contents(run).get(f"replaced/{name}") == harmed
    assert contents(run / "units") == units


@pytest.mark.parametrize("harm", [edit, *slow(cut, remove)])
@pytest.mark.parametrize("name", ["reading.json", *slow("run.json", "functions.json")])
def test_small_inputs_come_back_from_the_ledger(new, originals, name, harm, caplog):
    harm(new / name)
    assert name in status_text(RunDirectory(new)).splitlines()[-1]
    assert vmp_ray.load(new).labels["effect"][0][0] == "<b>Leeds</b>"
    assert f"{name} was found missing or damaged, and restored" in caplog.text
    assert contents(new)[name] == contents(originals["new"])[name]


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("reading.json", edit),
        *slow(("reading.json", remove), ("functions.json", cut), ("sweep.yaml", remove)),
        *slow(("sweep.yaml", cut_at_a_line), ("run.json", cut), ("run.json", remove)),
    ],
)
def test_an_earlier_formats_inputs_are_noticed_and_restored(
    originals, tmp_path, name, harm, caplog
):
    run = shutil.copytree(originals["old"], tmp_path / "run")
    harm(run / name)
    try:
        vmp_ray.load(run)
    except InputError as error:
        caplog.handler.stream.write(str(error))
    assert name in caplog.text
    assert RunDirectory(run).stored.conventions == conventions_of(width_rule=1)
    resume(run, originals["study"])
    caplog.clear()
    assert_whole(vmp_ray.load(run), originals)
    assert not caplog.text


def test_units_are_not_lent_to_other_data_when_run_json_is_lost(originals, tmp_path):
    run = shutil.copytree(originals["old"], tmp_path / "run")
    (run / "run.json").unlink()
    (run / ".lock").touch()
    inputs, plan = originals["study"]
    other = replace(inputs, data=inputs.data.having("y", inputs.data.values["y"] + 1))
    with pytest.raises(InputError, match="different data"):
        resume(run, (other, plan))


@pytest.mark.parametrize("name", ["results.json", *slow("tables/trust.csv", "report.html")])
def test_cut_results_do_not_block_a_resume(run, originals, name, caplog):
    cut(run / name)
    assert "is finished" in status_text(RunDirectory(run))
    resume(run, originals["study"])
    assert name in caplog.text
    caplog.clear()
    assert_whole(vmp_ray.load(run), originals)
    assert not caplog.text


@pytest.mark.parametrize("harm", [edit, *slow(cut, remove)])
def test_a_damaged_fit_is_refused_and_is_not_reused(new, originals, harm):
    (path,) = new.glob("units/vmp-*")
    harm(path)
    with pytest.raises(InputError, match=f"{path.name} is missing or damaged"):
        vmp_ray.load(new)
    with pytest.raises(InterruptedError):
        resume(new, originals["study"])


@pytest.mark.parametrize("run", ["old", *slow("new")], indirect=True)
def test_tables_are_not_rebuilt_from_part_of_the_work(run, originals, caplog):
    next(run.glob("units/chain-*")).unlink()
    assert_whole(vmp_ray.load(run), originals)
    assert "chain" in caplog.text
    cut(run / "tables/distances.csv")
    with pytest.raises(InputError, match=r"distances\.csv.*cannot be rebuilt.*NUTS chain"):
        vmp_ray.load(run)


def test_work_that_failed_is_not_taken_for_lost(new, originals):
    directory, (inputs, plan) = RunDirectory(new), originals["study"]
    next(new.glob("units/diagnosis-*")).unlink()
    with directory.writing(inputs):
        state = StudyState(plan, directory)
        unit = state.plan.question(SensitivityQuestion).diagnosis(state)
        state.failures[unit.key] = unit.label, "no: never"
        directory.write_results(inputs, *concluded(state))
    whole = contents(new / "tables")
    cut(new / "tables/posteriors.csv")
    vmp_ray.load(new)
    assert contents(new / "tables") == whole


def test_harmless_changes_pass_in_silence(run, originals, caplog):
    for path in run.rglob("*.*"):
        if path.suffix == ".json":
            path.write_text(json.dumps(json.loads(path.read_text()), indent=4))
        if path.suffix in (".json", ".csv", ".py", ".yaml", ".html"):
            path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    np.savez_compressed(run / "data.npz", **np.load(run / "data.npz"))
    (run / "sweep.yaml").write_text("# mine\n" + (run / "sweep.yaml").read_text())
    before = contents(run)
    assert_whole(vmp_ray.load(run), originals)
    assert not caplog.text
    assert contents(run) == before


def test_edited_settings_wait_for_the_next_run(new, originals, caplog):
    path = new / "sweep.yaml"
    path.write_text(edited := "# mine\n" + path.read_text().replace("retries: 3", "retries: 5"))
    assert vmp_ray.load(new)._fit.plan.sweep.resources.retries == 3
    assert "sweep.yaml has been edited" in caplog.text
    _check_stored_sweep(path, [], new)
    inputs = replace(originals["study"][0], sweep=read_sweep(path).sweep)
    inputs = inputs.keeping(conventions_of(width_rule=1))
    resume(new, (inputs, originals["study"][1]))
    assert path.read_text() == edited
    assert vmp_ray.load(new)._fit.plan.sweep.resources.retries == 5


def test_fetching_again_keeps_an_edited_file(new, originals, tmp_path):
    edit(new / "tables/trust.csv")
    edited = contents(new)["tables/trust.csv"]
    RunDirectory(new).take_over(RunDirectory(shutil.copytree(originals["new"], tmp_path / "sent")))
    assert contents(new) == contents(originals["new"]) | {"replaced/tables/trust.csv": edited}


def test_a_cut_sweep_is_not_taken_for_new_settings(new, originals):
    cut_at_a_line(new / "sweep.yaml")
    with pytest.raises(InputError, match=r"sweep\.yaml is missing or cut short"):
        read_plan(new / "sweep.yaml", [], out=new)
    commands.report(str(new))
    assert contents(new)["sweep.yaml"] == contents(originals["new"])["sweep.yaml"]


def test_without_its_ledger_a_run_is_checked_as_an_earlier_one_is(new, originals, caplog):
    path = new / "ledger.json"
    path.write_text(path.read_text().replace('"tables/trust.csv": "', '"tables/trust.csv": "0'))
    cut_at_a_line(new / "tables/posteriors.csv")
    assert_whole(vmp_ray.load(new), originals)
    assert "ledger.json was found" in caplog.text
    assert "trust.csv" not in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.name, marks=pytest.mark.slow if (path / "map.json").exists() else ())
        for path in sorted(FIXTURES.glob("*/"))
    ],
)
def test_no_fixture_is_taken_for_damaged(name, tmp_path, caplog):
    run = shutil.copytree(FIXTURES / name, tmp_path / "run")
    vmp_ray.load(run)
    assert contents(run) == contents(FIXTURES / name)
    assert "damaged" not in caplog.text
    assert "could not be checked" not in caplog.text


@pytest.mark.slow
def test_a_table_whose_unit_has_an_earlier_key_is_refused_if_cut(tmp_path):
    run = shutil.copytree(FIXTURES / "format-2", tmp_path / "run")
    cut_at_a_line(run / "tables/places.csv")
    with pytest.raises(InputError, match=r"places\.csv is missing or damaged"):
        vmp_ray.load(run)


@pytest.mark.parametrize("error", [OSError(28, "No space"), *slow(KeyboardInterrupt())])
@pytest.mark.parametrize("kind", [StoredFit, *slow(Fit)])
def test_a_failed_save_leaves_nothing_in_the_way(originals, tmp_path, monkeypatch, kind, error):
    source = RunDirectory(shutil.copytree(FIXTURES / "format-5", tmp_path / "source"))
    study, target = vmp_ray.load(source.path), tmp_path / "deep/copy"
    study._fit._origin = source.inputs().source
    study._fit.records |= {path.stem: source.get(path.stem) for path in source.path.glob("units/*")}

    def fail(*_, **__):
        assert any(target.rglob("*.*"))
        raise error

    with monkeypatch.context() as patch:
        patch.setattr("vmp_ray.api.saving.store_report", fail)
        patch.setattr(shutil, "copyfile", fail)
        with pytest.raises(type(error)):
            kind.save(study._fit, RunDirectory(target))
    assert not target.parent.exists()
    (target / ".run.partial/units").mkdir(parents=True)  # as a kill leaves
    assert (
        vmp_ray.load(kind.save(study._fit, RunDirectory(target))).tables.keys()
        == study.tables.keys()
    )
    assert not list(target.glob("*.partial"))
    with pytest.raises(InputError, match="not empty"):
        kind.save(study._fit, RunDirectory(target))


@pytest.mark.parametrize(("age", "overflows"), slow((9, False), (90, True)))
def test_narrow_integers_of_an_earlier_run_resume_unless_they_overflowed(tmp_path, age, overflows):
    source = survey_case.SOURCE.replace("def model(", "def model(age, ")
    source += "    numpyro.factor('aged', -(age**2).sum() * phi**2 / 100)\n"
    sweep = survey_case.write(tmp_path, source=source)
    (tmp_path / "survey.json").write_text(
        json.dumps({name: x.tolist() for name, x in survey_case.DATA.items()} | {"age": [3, age]})
    )
    inputs, plan = read_plan(sweep, ["wandb.mode=disabled"])
    directory = RunDirectory(tmp_path / "run")
    with directory.writing(replace(inputs, data=inputs.data.having("age", np.int8([3, age])))):
        (directory.path / "ledger.json").unlink()
    manifest = json.loads((directory.path / "run.json").read_text())
    files.write_json(directory.path / "run.json", manifest | {"versions": {"vmp-ray": "0.1.0"}})
    with pytest.raises(InputError if overflows else InterruptedError, match=r"'age' \(int8|work"):
        resume(directory.path, (inputs, plan))
