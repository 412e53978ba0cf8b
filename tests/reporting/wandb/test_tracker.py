"""W&B when its server answers, stalls or is absent."""

import json
import os
import shlex
import subprocess
import sys
from urllib.parse import urlsplit

import pexpect
import psutil
import pytest
from wandb.sdk.lib.urls import DEFAULT_BASE_URL

import fault_case
import survey_case
from benchmarks.faults.driver import is_alive, until
from survey_case import command
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.cluster.session import environment
from vmp_ray.reporting.wandb import tracker
from vmp_ray.reporting.wandb.mode import choose_mode
from vmp_ray.reporting.wandb.pipe import kill_with_children
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.sweep.schema import Wandb
from wandb_case import KEY, files_holding, mock_server, offline_runs


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    sweep = survey_case.write(tmp_path_factory.mktemp("survey"), "compare: {}\nsearch: {}\n")
    return read_inputs(sweep.rename(sweep.with_name("it's (mine) a=1+2 <3.yaml")))[0]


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


@pytest.fixture
def new_user(tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL", "NETRC", "WANDB_CONFIG_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def wandb(*arguments):
    result = subprocess.run([sys.executable, "-m", "wandb", *arguments], capture_output=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_wandb_s_own_commands_decide_the_mode_and_the_host(new_user, directory, monkeypatch):
    assert str(choose_mode("online")).startswith("W&B: offline (there is no key")
    with mock_server() as server:
        url = server.environment["WANDB_BASE_URL"]
        wandb("login", "--host", url, KEY)
        asked = len(server.requests)
        assert f"W&B: online (you are logged in to {url})" in command("check", "survey").stderr
        assert len(server.requests) == asked
        for turn in ("online", "offline"):
            wandb(turn)
            with tracker.Tracker(Wandb(), directory, (notes := []).append) as logger:
                log_run(logger, f"while {turn}")
                logger.finish(f"while {turn}", "finished")
            assert notes[0].startswith(f"W&B: {turn} (")
            assert (f"while {turn}" in str(server.requests)) == (turn == "online")
    assert "wandb/settings" in notes[0]
    assert not files_holding(directory.path, KEY)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    assert str(choose_mode("auto")) == "W&B: disabled (WANDB_MODE says so)"


def test_a_key_for_wandb_s_default_host_or_an_identity_token_counts(
    new_user, tmp_path, monkeypatch
):
    """Only the settings are read."""
    host = urlsplit(DEFAULT_BASE_URL).netloc
    (tmp_path / ".netrc").write_text(f"machine {host} login user password {KEY}")
    assert choose_mode("auto").name == "online"
    (tmp_path / ".netrc").unlink()
    monkeypatch.setenv("WANDB_IDENTITY_TOKEN_FILE", "token")
    assert choose_mode("auto").environment["WANDB_IDENTITY_TOKEN_FILE"] == str(tmp_path / "token")


@pytest.fixture(scope="module")
def logged(inputs, tmp_path_factory):
    """Offline runs, of which two are attempts at one fit, and the commands that were printed."""
    directory, notes = RunDirectory(tmp_path_factory.mktemp("logged") / "it's here"), []
    table = {"columns": ["scalar"], "data": [[f"a[{n}]"] for n in range(10_001)]}
    summary = {"tables": {"long": table}, "figures": {}, "headlines": {}, "rows": [], "remarks": {}}
    with (
        environment({"WANDB_PROJECT": "mine", "WANDB_TAGS": "one,two"}),
        directory.writing(inputs),
        tracker.Tracker(Wandb(), directory, notes.append) as logger,
    ):
        for name in ("VMP seed 0", "VMP seed 0", "VP seed 1 at eta=0.5, a[0]=2"):
            log_run(logger, name)
            logger._send("summarise", name, **summary)
            logger.finish(name, "finished")
    return directory, [note.partition(": wandb ")[2] for note in notes[1:]]


def test_the_printed_sync_command_uploads_every_run_after_a_move(logged, server, tmp_path):
    directory, (sync, _) = logged
    moved = directory.path.rename(directory.path.with_name("it's there"))
    line = f"{shlex.quote(sys.executable)} -m wandb {sync.replace('s here', 's there')}"
    try:  # it writes its own logs in its folder
        subprocess.run(line, shell=True, check=True, cwd=tmp_path, timeout=120)
    finally:
        moved.rename(directory.path)
    assert sum('"a[10000]"' in body for path, body in server.requests if path == "/upload") == 3
    assert not any("createArtifact" in body for _, body in server.requests)
    headers = [run.header for run in offline_runs(directory.path)]
    assert {(header["project"], *header["tags"]) for header in headers} == {("mine", "one", "two")}
    ids = [header["run_id"] for header in headers]
    assert len(set(ids)) == 3
    for run_id in ids:
        streamed = (body for path, body in server.requests if f"{run_id}/file_stream" in path)
        files = [json.loads(body).get("files", {}) for body in streamed]
        assert sum(len(x.get("wandb-history.jsonl", {}).get("content", ())) for x in files) == 11


def test_the_printed_leet_command_lists_runs_that_a_person_can_tell_apart(logged):
    terminal = pexpect.spawn(
        "bash",
        ["-c", f"{shlex.quote(sys.executable)} -m wandb {logged[1][1]}"],
        env=os.environ | {"TERM": "xterm-256color", "WANDB_CONFIG_DIR": str(logged[0].path)},
        dimensions=(50, 260),
        timeout=60,
    )
    try:
        wanted = ["VMP.seed.0", "VP.seed.1.at.eta.0.5", "loss"]
        while wanted:
            wanted.pop(terminal.expect(wanted))
    finally:
        kill_with_children(terminal.pid)  # closing the terminal does not end wandb-core
        terminal.close()


@pytest.mark.slow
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
    assert ["goes on offline" in note for note in notes].count(True) == 1
    assert not any(map(is_alive, started))
    assert not files_holding(directory.path, KEY)


def test_a_logging_error_is_reported_once_and_loses_nothing_else(directory):
    notes = []
    with tracker.Tracker(Wandb(), directory, notes.append) as logger:
        log_run(logger, "good")
        for _ in range(2):
            logger.log("good", "not a row")
        logger.log("good", {"step": 10})
        logger.finish("good", "finished")
    assert ["may be incomplete" in note for note in notes].count(True) == 1
    assert offline_runs(directory.path)[0].steps == list(range(11))


def test_the_dashboard_is_saved_for_the_studys_own_runs(directory, server, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "mine")
    result = command("dashboard", directory.path)
    assert result.returncode == 0, result.stderr
    assert "/team/mine?nw=" in result.stdout
    (saved,) = (json.loads(body) for _, body in server.requests if "upsertView" in body)
    view = json.loads(saved["variables"]["spec"])["section"]
    names = [section["name"] for section in view["panelBankConfig"]["sections"]]
    assert names == ["Losses", "Search", "Gap and distances", "Cost"]
    filters = json.dumps(view["runSets"][0]["filters"])
    assert json.dumps(directory.group) in filters
    assert '"name": "group"' in filters


def test_the_sweep_s_project_comes_before_wandb_s_own(monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "theirs")
    assert tracker._project(Wandb(project="ours"), {}) == "ours"


def test_without_a_key_the_dashboard_is_offered_in_the_terminal(logged, new_user):
    with pytest.raises(tracker.InputError, match=r"wandb login.*in the terminal: wandb leet '"):
        tracker.create_dashboard(logged[0])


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
