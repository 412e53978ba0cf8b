"""The manual's examples, run as they are written, and its links and map."""

import ast
import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import survey_case
import vmp_ray
import wandb_case
from printed import missing
from survey_case import ROOT, exact, worst_error
from tipping_case import assert_tips_at
from vmp_ray.sweep.validation import parse_sweep

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("reports/*.md")]


BLOCKS = r"(?s)```(\w+)\n(.*?)```"


def follow(page, folder):
    """Run a page's commands. Each passage of output that it shows must have been printed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = ""
    for language, block in re.findall(BLOCKS, (ROOT / page).read_text()):
        if block.startswith("# borrowing."):
            name, _, text = block[2:].partition("\n")
            assert (ROOT / "sweeps" / name).read_text() == text
        elif block.startswith("# survey.py"):
            assert survey_case.SOURCE.endswith(block.partition("\n")[2])
        elif block.startswith("# survey.yaml"):
            assert yaml.safe_load(block) == yaml.safe_load(survey_case.SWEEP)
        elif language == "yaml" and block.startswith("matrix:"):
            bundled = yaml.safe_load((ROOT / "sweeps/gap-study.yaml").read_text())
            for key, section in yaml.safe_load(block).items():
                assert section.items() <= bundled[key].items()
        elif language == "yaml" and block.startswith("scenarios:"):
            assert parse_sweep({"model": "", **yaml.safe_load(block)}).scenarios
        elif language == "yaml" and block.startswith("simulate:"):
            assert parse_sweep({"model": "", **yaml.safe_load(block)}).simulate
        elif language == "text":
            assert not missing(block, printed.replace(f"{folder}/", "")), printed
        elif not block.startswith("make "):  # these tests are themselves `make test`
            result = subprocess.run(
                [*([sys.executable] if language == "python" else ["bash", "-e"]), "-c", block],
                cwd=folder,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            printed = result.stdout + result.stderr
            assert result.returncode == 0, block + printed


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the runs that the docstrings' examples use."""
    folder = tmp_path_factory.mktemp("manual")
    assert survey_case.command("run", "survey", cwd=folder).returncode == 0
    shutil.copytree(ROOT / "tests/fixtures/format-8-matrix", folder / "runs/matrix")
    return folder


@pytest.mark.ray
@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    follow("docs/tutorial.md", tmp_path)
    assert worst_error(pd.read_csv(tmp_path / "draws.csv"), *exact(0.1, 0.5)) < 0.08
    references = vmp_ray.load(tmp_path / "runs/survey").tables["references"]
    assert references["converged"].tolist() == [True] * 3


@pytest.mark.ray
@pytest.mark.slow
def test_the_guide_to_matrices_runs(tmp_path):
    follow("docs/matrix.md", tmp_path)
    cells = vmp_ray.load(tmp_path / "runs/gap-study").tables["cells"]
    gaps = cells.pivot(index="train.steps", columns="flow.width", values="gap_1")
    assert np.all(gaps.iloc[0] > 2 * gaps.iloc[-1])


@pytest.mark.ray
@pytest.mark.slow
def test_the_guide_to_audits_runs_and_prints_what_it_shows(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    follow("docs/audit.md", tmp_path)
    harvests, draws = (pd.read_csv(tmp_path / name) for name in ("harvests.csv", "draws.csv"))
    gain = harvests["harvest[1]"] - harvests["harvest[0]"]
    assert gain.mean() == pytest.approx(draws["fertiliser"].mean(), abs=0.08)
    sweep = "runs/yields-audit/audit.yaml"
    again = survey_case.command("run", sweep, "--out", "runs/yields-audit", cwd=tmp_path)
    assert "is finished; there is nothing to do" in again.stderr


@pytest.mark.ray
@pytest.mark.slow
def test_the_worked_meta_analysis_runs_and_prints_what_it_shows(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    follow("docs/scenarios.md", tmp_path)
    sweep, out = "runs/rejection-audit/sweep.yaml", "runs/rejection-audit"
    again = survey_case.command("run", sweep, "--out", out, cwd=tmp_path)
    assert "is finished; there is nothing to do" in again.stderr


@pytest.mark.slow
def test_the_chain_of_cuts_prints_what_it_shows(tmp_path):
    follow("docs/upstream.md", tmp_path)


@pytest.mark.slow
def test_the_bambi_example_runs(tmp_path):
    pytest.importorskip("bambi")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    follow("docs/pymc.md", tmp_path)


@pytest.mark.ray
@pytest.mark.slow
def test_the_guide_to_borrowing_runs_and_agrees_with_the_closed_form(tmp_path):
    def exact(eta):
        controls = stats.beta(1 + 8 + 75 * eta, 1 + 12 + 165 * eta)
        return stats.beta(23, 19).sf(controls.ppf((np.arange(2000) + 0.5) / 2000)).mean()

    follow("docs/borrowing.md", tmp_path)
    tables = vmp_ray.load(tmp_path / "runs/borrowing").tables
    assert len(assert_tips_at(tables, "effect > 0", "eta", (0, 1), exact)) == 3
    rows = tables["claims"]
    assert np.all(abs(rows["probability"] - rows["eta"].map(exact)) < 5 * rows["se"] + 0.0005)
    logged = str(wandb_case.offline_runs(tmp_path / "runs/borrowing"))
    for key in (
        "claims/effect > 0/lowest",
        "figures/claims",
        "tables/tipping_points",
    ):
        assert key in logged


@pytest.mark.parametrize(
    ("change", "is_same"),
    [
        (("0.975", "0.977"), True),
        (("0.975", "0.985"), False),
        (("7.6", "7.8"), True),
        (("7.6", "8.2"), False),
        (("7.6", "-7.6"), False),
        (("63", "64"), False),
        (("0.005 s", "12 s"), True),
        (("moves", "shifts"), False),
    ],
)
def test_a_figure_may_differ_by_its_error_and_no_more(change, is_same):
    shown = "It is 0.975 ± 0.001.\n...\nIt moves by 7.6 z, at 63 values, in 0.005 s."
    output = shown.replace("...", "And more.").replace(*change)
    assert (not missing(shown, output)) == is_same


def test_the_readme_s_examples_are_parts_of_the_guides():
    readme = (ROOT / "README.md").read_text()
    tutorial = "".join(
        (ROOT / f"docs/{page}.md").read_text() for page in ("tutorial", "audit", "pymc")
    )
    for language, block in re.findall(BLOCKS, readme):
        if language == "yaml":
            assert yaml.safe_load(block) == yaml.safe_load(survey_case.SWEEP)
        elif language == "python":
            assert block in tutorial
        elif not block.startswith("make "):
            assert set(block.splitlines()) <= set(tutorial.splitlines())


def public_objects():
    for name in vmp_ray.__all__:
        yield name, (public := getattr(vmp_ray, name))
        members = vars(public).items()
        yield from ((f"{name}.{key}", value) for key, value in members if not key.startswith("_"))


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_the_arguments_and_the_result(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    assert ">>> " in text
    named = list(getattr(public, "__dataclass_fields__", ()))
    if inspect.isfunction(public):
        assert "Returns:" in text
        named += inspect.signature(public).parameters.keys() - {"self"}
    assert not [word for word in named if not re.search(rf"(?m)^ +\**{word}: ", text)]


SLOW_EXAMPLES = ["MetaPosterior.select", "Selection"]


@pytest.mark.ray
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow if x in SLOW_EXAMPLES else ()) for x in PUBLIC]
)
def test_a_docstring_s_example_runs(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {"vmp_ray": vmp_ray}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/report.md", "docs/audit.md"]
)
def test_the_first_pages_use_words_for_the_method_s_symbols(page):
    assert not re.findall(r"(?i)\b(?:psi|rho)\b", (ROOT / page).read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
            ]


def test_the_map_of_the_code_names_every_folder_and_no_other():
    page, package = (ROOT / "docs/code.md").read_text(), ROOT / "vmp_ray"
    mapped = re.findall(r"`([\w/]+)/`", "".join(re.findall(r"(?m)^\|.*?\|", page)))
    folders = {path.parent for path in package.rglob("*.py")} - {package}
    assert {package / name for name in mapped} == folders
    assert all(ast.get_docstring(ast.parse(path.read_text())) for path in package.glob("*/**/*.py"))
