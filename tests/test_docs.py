"""The manual's examples, run as they are written, and its links and map."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import survey_case
from survey_case import ROOT, exact, worst_error

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("reports/*.md")]


def follow(page, folder):
    """Save each block that begins with a file's name, run the others, and give their output."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shutil.copy(ROOT / "sweeps/survey.json", folder)
    output = ""
    for language, block in re.findall(r"(?s)```(\w+)\n(.*?)```", (ROOT / page).read_text()):
        if named := re.match(r"# (\w+\.\w+)\n", block):
            (folder / named[1]).write_text(block[named.end() :])
        elif not block.startswith("make "):  # these tests are themselves `make test`
            shell = [sys.executable] if language == "python" else ["bash", "-e"]
            result = subprocess.run(
                [*shell, "-c", block],
                cwd=folder,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert result.returncode == 0, block + result.stderr
            output += result.stdout
    assert survey_case.SOURCE.endswith((folder / "survey.py").read_text())
    assert yaml.safe_load((folder / "survey.yaml").read_text()) == yaml.safe_load(survey_case.SWEEP)
    assert worst_error(pd.read_csv(folder / "draws.csv"), *exact(0.1, 0.5)) < 0.08
    return output


@pytest.mark.ray
def test_the_readme_runs(tmp_path):
    assert "phi: " in follow("README.md", tmp_path)


@pytest.mark.ray
def test_the_tutorial_runs(tmp_path):
    output = follow("docs/tutorial.md", tmp_path)
    assert "Selected by elpd" in output
    assert len(re.findall(r"(?m) converged$", output)) == 3
    assert re.search(r"total +eta", output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


def test_the_map_of_the_code_names_every_file_and_no_other():
    mapped = set()
    for section in (ROOT / "docs/code.md").read_text().split("\n## ")[1:]:
        if folder := re.match(r"`(vmp_ray[\w/]*)`", section):
            rows = re.findall(r"(?m)^\|.*?\|", section)
            mapped |= {Path(folder[1], name) for row in rows for name in re.findall("`(.*?)`", row)}
    present = {
        path.relative_to(ROOT)
        for path in (ROOT / "vmp_ray").rglob("*.*")
        if not path.name.startswith(("__", ".")) and path.suffix != ".pyc"
    }
    assert mapped == present
