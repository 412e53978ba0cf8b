"""How well and how quickly `vmp-ray infer` places anchors that a fit never saw.

Every other held-out anchor of `lalme-full` is removed from the survey in FOLDER. The sweep then
fits the rest, and chooses its values on the held-out anchors that are left.
"""

import os
import subprocess
import sys
import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import vmp_ray
from benchmarks.tools import ROOT
from vmp_ray.models.atlas.manuscripts import CELLS
from vmp_ray.models.atlas.places import rmse_and_se, smoothed_marginals
from vmp_ray.models.atlas.survey import Survey
from vmp_ray.models.atlas.survey_files import read_survey

SWEEP = ROOT / "sweeps/lalme-full.yaml"


def command(*arguments: object) -> float:
    """Gives its wall time, with no compilation cache."""
    began, cold = time.perf_counter(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    subprocess.run([sys.executable, "-m", "vmp_ray", *map(str, arguments)], check=True, env=cold)
    return time.perf_counter() - began


def write_survey(survey: Survey, out: Path, removed: list[str]) -> pd.DataFrame:
    """Without the removed profiles, whose forms go in new.csv. Gives their places."""
    ids = np.array(survey.profiles).astype(str)
    places = pd.DataFrame(survey.places, pd.Index(ids, name="profile"), ["easting", "northing"])
    places["floating"] = survey.is_floating.astype(int)
    rows, columns = np.nonzero(survey.shown)
    spellings = np.array([form or "-" for form in survey.forms])
    forms = pd.DataFrame(
        {"profile": ids[rows], "item": np.array(survey.items)[columns], "form": spellings[columns]}
    )
    (out / "survey").mkdir(parents=True, exist_ok=True)
    places.drop(removed).to_csv(out / "survey/profiles.csv")
    forms[~forms["profile"].isin(removed)].to_csv(out / "survey/forms.csv", index=False)
    forms[forms["profile"].isin(removed)].to_csv(out / "new.csv", index=False)
    forms[forms["profile"] == removed[0]].to_csv(out / "one.csv", index=False)
    return places.loc[removed, ["easting", "northing"]]


def place(folder: Path, out: Path, overrides: list[str]) -> None:
    held_out = yaml.safe_load(SWEEP.read_text())["dialect"]["held_out"]
    removed, run = [*map(str, held_out[1::2])], out / "run"
    survey = read_survey([folder])
    truth = write_survey(survey, out, removed)
    if survey.region:
        overrides = [f"dialect.region={list(survey.region)}", *overrides]
    settings = f"data={out / 'survey'}", f"dialect.held_out={held_out[::2]}", "compare=null"
    command("run", SWEEP, *settings, "select={criterion: log_score}", *overrides, "--out", run)
    study = vmp_ray.load(run)
    chosen = study.tables["selections"].itertuples()
    values = [f"{row.hyperparameter}={row.selected}" for row in chosen]
    for name in ("one", "new"):
        files = "--data", out / f"{name}.csv", "--out", out / f"{name}-places.csv"
        print(f"{name}.csv took {command('infer', run, *values, *files):.1f} s", flush=True)

    site_map, table = study._fit.plan.extension.site_map, pd.read_csv(out / "new-places.csv")
    draws = np.stack([table[[f"location[{n},0]", f"location[{n},1]"]] for n in removed], axis=1)
    found = smoothed_marginals(draws, site_map.extent, CELLS)
    scaled = (truth.to_numpy() - site_map.origin) / site_map.scale
    rmse, se = rmse_and_se(site_map.scale * np.linalg.norm(found.mean - scaled, axis=1))
    covered = found.covers(scaled, site_map.extent)
    print(f"RMSE {rmse:.1f} ± {se:.1f} km; {covered.sum()} of {len(covered)} in their 90% regions")


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the survey's files")
    parser.add_argument("out", type=Path, metavar="OUT", help="a folder for the run and its data")
    parser.add_argument(
        "overrides", nargs="*", default=[], metavar="key=value", help="of the sweep"
    )
    options = parser.parse_args(arguments)
    place(options.folder, options.out, options.overrides)
    return 0
