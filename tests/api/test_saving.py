"""A notebook's fit, in a real Jupyter kernel, and the source text that is stored for it."""

import importlib
import json
import os
import re
import sys
from functools import partial

import nbformat
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from nbclient import NotebookClient

import browser
import vmp_ray
from bound import bound
from survey_case import command
from vmp_ray.api.saving import storable_inputs
from vmp_ray.study.plan import Plan

CELLS = [
    """
import numpy as np, numpyro, pandas as pd, vmp_ray
from numpyro.distributions import Normal
SD, SHIFT = 2.0, np.array([0.0, 1.0])
def noise(): return SD / 2
from vmp_ray.reporting.terminal import bar
bar._QUIET_SECONDS = 0  # so that it shows on any machine, however quick
""",
    """
def model(place, y):
    with numpyro.plate("place", 2):
        mu = numpyro.sample("mu", Normal(SHIFT, SD))
    numpyro.sample("y", Normal(mu[place], noise()), obs=y)
def gap(draws): return draws["mu"][:, 1] - draws["mu"][:, 0]
table = pd.DataFrame({"place": ["<b>a</b>", "z", "z"], "y": [0.0, 3.0, 4.0]})
""",
    "claims = ['gap > 0', 'mu[<b>a</b>] < 2']\nlevels = {'place': ['<b>a</b>', 'z']}",
    "audit = vmp_ray.audit(model, table, claims=claims, functions=[gap], levels=levels)\naudit",
    "SD = 100.0\naudit.save('saved'), audit.report('audit.html')",
    """
def peeking(y): numpyro.sample("y", Normal(numpyro.sample("mu", Normal()) + len(table)), obs=y)
fitted = vmp_ray.fit(peeking, {"y": 1.0})
fitted
""",
    "fitted.save('refused')",
]


@pytest.mark.fit
@pytest.mark.slow
def test_a_notebook_displays_saves_and_reports(tmp_path, monkeypatch):
    kernel = tmp_path / "jupyter/kernels/own/kernel.json"
    kernel.parent.mkdir(parents=True)
    line = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    kernel.write_text(json.dumps({"argv": line, "display_name": "own", "language": "python"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, os.fspath(tmp_path / "jupyter"))
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    NotebookClient(notebook, kernel_name="own", allow_errors=True, timeout=600).execute()
    *_, audited, saved, fitted, refused = (cell.outputs for cell in notebook.cells)

    def shown(outputs):
        assert not [output for output in outputs if output.output_type == "error"]
        return next(output.data for output in outputs if output.output_type == "execute_result")

    verdict = shown(audited)["text/html"]
    assert "gap &gt; 0 holds while the width of the prior of mu changes" in verdict
    assert "<b>a" not in verdict
    assert re.search(r"\|.{20}\| \d\d:\d\d", "".join(output.get("text", "") for output in audited))
    assert "audit.html" in shown(saved)["text/plain"]
    assert "Where not to trust it" in shown(fitted)["text/html"]
    assert refused[-1].ename == "InputError"
    assert "outer variable 'table', a DataFrame. Put it in a .py file" in refused[-1].evalue
    assert not (tmp_path / "refused").exists()

    study = vmp_ray.load("saved")
    assert study.sample(10_000)["mu"].mean(axis=0) == pytest.approx([0, 7.25 / 2.25], abs=0.04)
    assert set(study.tables["claims"]["claim"]) == {"gap > 0", "mu[<b>a</b>] < 2"}
    assert "is finished" in command("status", "saved").stdout
    with browser.opened(tmp_path / "audit.html") as page:
        assert "mu[<b>a</b>] < 2" in page.inner_text("#verdict")
    with pytest.raises(vmp_ray.InputError, match="not empty"):
        study.save(tmp_path)


def inner_model(scale=1.0):
    def model(y, centre=0.0):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(centre, scale))), obs=y)

    return model


def inputs_of(model, y=(1.0, 2.0)):
    sweep, data, problem = bound(model, {"y": np.array(y)})
    return storable_inputs("fit", Plan(sweep, problem), data, model)


def test_a_closure_is_stored_with_its_values():
    (text,) = inputs_of(inner_model(3.5)).source.files.values()
    assert "scale = 3.5" in text
    assert "import numpyro.distributions as dist" in text


def test_a_model_that_a_file_wraps_or_binds_is_stored_as_that_file(tmp_path, monkeypatch):
    (tmp_path / "own_models.py").write_text(
        "import numpyro, numpyro.distributions as dist\n"
        "def plain(y):\n    mu = numpyro.sample('mu', dist.Normal())\n"
        "    numpyro.sample('y', dist.Normal(mu), obs=y)\n"
        "class Maker:\n    def model(self, y): plain(y)\n"
        "wrapped, maker = numpyro.handlers.scale(plain, 2.0), Maker()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("own_models")
    assert inputs_of(module.wrapped).source.function == "wrapped"
    assert inputs_of(module.maker.model).source.function == "maker.model"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (partial(inner_model(), centre=2.0), "it is a partial"),
        (numpyro.handlers.scale(inner_model(), 2.0), "its text does not compute what it does"),
        (lambda y: inner_model()(y), "'<lambda>'"),
    ],
)
def test_a_model_that_its_text_does_not_define_is_refused(model, message):
    with pytest.raises(
        vmp_ray.InputError, match=f"cannot be saved as source.*{message}.*Put it in"
    ):
        inputs_of(model)
