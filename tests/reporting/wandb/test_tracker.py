"""W&B when its server answers, stalls or is absent."""

import json
import os

import psutil
import pytest

import fault_case
import survey_case
from fault_case import until
from survey_case import command
from vmp_ray.config.inputs import read_inputs
from vmp_ray.config.schema import Wandb
from vmp_ray.reporting.wandb import tracker
from vmp_ray.store.run_directory import RunDirectory
from wandb_case import KEY, files_holding, mock_server, offline_runs


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    sweep = survey_case.write(tmp_path_factory.mktemp("survey"), "compare: {}\nsearch: {}\n")
    return read_inputs(sweep.rename(sweep.with_name("it's (mine).yaml")))[0]


@pytest.fixture
def directory(inputs, tmp_path):
    directory = RunDirectory(tmp_path / "run")
    with directory.writing(inputs):
        return directory


@pytest.fixture
def server(monkeypatch):
    with mock_server() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        yield server


def log_run(logger, name):
    logger.begin(name, name, "vmp", {})
    for step in range(10):
        logger.log(name, {"step": step, "loss": 1.0})


def test_it_goes_online_only_with_a_key(tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    assert tracker.choose_mode("auto") == "offline"
    (tmp_path / "netrc").write_text("machine 127.0.0.1:9 login user password dummy")
    assert tracker.choose_mode("auto") == "online"
    monkeypatch.setenv("WANDB_MODE", "offline")
    assert tracker.choose_mode("auto") == "offline"


def test_runs_that_a_stalled_server_lacks_are_kept_offline(directory, server, monkeypatch):
    monkeypatch.setattr(tracker, "ANSWER_SECONDS", 12)
    notes, before = [], set(psutil.Process().children(recursive=True))
    with tracker.Tracker(Wandb(), directory, notes.append) as logger:
        log_run(logger, "uploaded")
        logger.finish("uploaded", "finished")
        log_run(logger, "caught")
        until(lambda: any('"displayName":"caught"' in body for _, body in server.requests), 60)
        started = set(psutil.Process().children(recursive=True)) - before
        server.stalled.set()
        logger.finish("caught", "finished")
        log_run(logger, "later")
        logger.finish("later", "finished")
    assert sum(body.count("loss") for path, body in server.requests if "file_stream" in path) >= 10
    kept = {run.name: run.steps for run in offline_runs(directory.path)}
    assert kept == {"caught": [*range(10)], "later": [*range(10)]}
    assert ["goes on offline" in note for note in notes] == [True, False]
    assert not any(map(fault_case.is_alive, started))
    assert not files_holding(directory.path, KEY)


def test_a_logging_error_is_reported_once_and_loses_nothing_else(directory):
    notes = []
    with tracker.Tracker(Wandb(), directory, notes.append) as logger:
        log_run(logger, "good")
        for _ in range(2):
            logger.log("good", "not a row")
        logger.log("good", {"step": 10})
        logger.finish("good", "finished")
    assert ["may be incomplete" in note for note in notes] == [True, False]
    assert offline_runs(directory.path)[0].steps == list(range(11))


def test_the_dashboard_is_saved_for_the_studys_own_runs(directory, server):
    result = command("dashboard", directory.path)
    assert result.returncode == 0, result.stderr
    assert "/team/vmp-ray?nw=" in result.stdout
    (saved,) = (json.loads(body) for _, body in server.requests if "upsertView" in body)
    view = json.loads(saved["variables"]["spec"])["section"]
    names = [section["name"] for section in view["panelBankConfig"]["sections"]]
    assert names == ["Losses", "Search", "Gap and distances", "Cost"]
    filters = json.dumps(view["runSets"][0]["filters"])
    assert json.dumps(directory.group) in filters
    assert '"name": "group"' in filters


def test_a_dashboard_needs_a_key(directory):
    with pytest.raises(tracker.InputError, match="wandb login"):
        tracker.create_dashboard(directory)


@pytest.mark.slow
@pytest.mark.ray
def test_a_sweep_finishes_offline_if_the_server_never_answers(tmp_path):
    with mock_server() as server:
        server.stalled.set()
        arguments = survey_case.write(tmp_path), *fault_case.TINY
        result = command("run", *arguments, cwd=tmp_path, env=os.environ | server.environment)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("goes on offline") == 1
    runs = offline_runs(tmp_path / "runs/survey")
    assert sorted(run.name for run in runs) == ["VMP seed 0", "summary"]
    assert not files_holding(tmp_path / "runs", KEY)
    assert KEY not in result.stdout + result.stderr
