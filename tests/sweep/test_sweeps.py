import json

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import survey_case
from vmp_ray import InputError
from vmp_ray.binding.inputs import read_inputs
from vmp_ray.inference.psi.rho import FAMILIES, Rho
from vmp_ray.source.model_source import find_model
from vmp_ray.sweep.distributions import parse_hyperparameter
from vmp_ray.sweep.sweep_file import read_sweep
from vmp_ray.sweep.validation import parse_sweep


@pytest.mark.parametrize("family", FAMILIES)
def test_rho_has_numpyros_parameters(family):
    one = family in ("HalfNormal", "Exponential", "HalfCauchy")
    arguments = (1.5,) if one else (4.0, 1.5, 2.0) if family == "StudentT" else (1.5, 2.5)
    theirs, ours = (
        getattr(dist, family)(*arguments),
        parse_hyperparameter(f"{family}({', '.join(map(str, arguments))})"),
    )
    assert parse_hyperparameter(theirs) == ours
    points = ours.quantile([0.2, 0.9])
    np.testing.assert_allclose(theirs.log_prob(points), ours._scipy.logpdf(points), atol=1e-4)


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_rho_survives_being_written_down(low, width):
    rho = Rho.of("Uniform", low, low + width)
    assert parse_hyperparameter(str(rho)) == rho


def test_a_distribution_is_never_evaluated(tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(InputError, match="neither a number nor a distribution"):
        parse_hyperparameter(f"Uniform(0, open({str(marker)!r}, 'w').write('1'))")
    assert not marker.exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trian.steps=5", "unknown key 'trian'. Did you mean 'train'"),
        ("train.step=5", "unknown key 'train.step'. Did you mean 'steps'"),
        ("compare.nuts.chain=5", "Did you mean 'chains'"),
        ("eta=0.5", "Did you mean 'hyperparameters.eta'"),
        ("train.steps=0", "train.steps is 0, but it should be greater than or equal to 1"),
        ("train.steps=1.5", "train.steps is 1.5"),
        ("train.peak_rate=.nan", "train.peak_rate is nan"),
        ("flow.family=splines", "flow.family is 'splines', but it should be 'auto', 'affine'"),
        ("hyperparameters.eta=Unifrom(0,1)", "hyperparameters.eta: .*Did you mean 'Uniform'"),
        ("hyperparameters.eta=Uniform(1,0)", "low must be below high"),
        ("hyperparameters.eta=Gamma(shape=1)", "Gamma takes"),
        ("hyperparameters.eta=true", "neither a finite number"),
        ("search.space.train.rate=[1]", "'train.rate' cannot be searched"),
        ("search.space.train.warmup=Uniform(0,2)", "search.space: train.warmup is 2"),
        ("search.objective=wasserstein", "needs a compare section"),
        ("wandb.project=a/b", "wandb.project"),
        ("resources.trainers.gpus=1.5", "resources.trainers: gpus must be a whole number"),
        ("resources.chains={gpus: 1, tpus: 1}", "not both"),
        ("resources.trainers.tpus=3", "0, 1, 2, 4 or 8"),
        ("resources.trainers.gpu=1", "Did you mean 'gpus'"),
        ("train.seed=010", "YAML reads 010 as 8"),
        pytest.param(
            f"compare.grid={ {name: [*range(99)] for name in 'abcdef'} }",
            "limit is 100,000",
            id="grid",
        ),
        pytest.param(
            f"compare={{seeds: 1000, grid: {{a: {[*range(2000)]}}}}}",
            "limit is 1,000,000",
            id="units",
        ),
        ("train.steps", "as key=value"),
    ],
)
def test_a_bad_key_is_named(tmp_path, override, message):
    with pytest.raises(InputError, match=f"survey.yaml: .*{message}"):
        read_sweep(survey_case.write(tmp_path), [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'model' is missing"),
        ("- a\n", "a sweep is a mapping"),
        ("model: a\nmodel: b\n", "line 2.*duplicate"),
        ("model: [a\n", "line 2"),
        ("model: a\nhyperparameters: {eta: Uniform(0, 1)}", "put it in quotes"),
        ("model: a\ntrain:\n  steps: 1:30", "line 3: YAML reads 1:30 as 90"),
        pytest.param("model: " + "[" * 5000, "nested more than 64", id="deep"),
        pytest.param("#" * 2_000_000, "2.0 MB, and the limit is 1 MB", id="large"),
    ],
)
def test_a_malformed_file_is_explained(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_sweep(tmp_path / "bad.yaml")


def test_paths_follow_the_file_and_overrides_the_working_directory(tmp_path, monkeypatch):
    path = survey_case.write(tmp_path / "project")
    monkeypatch.chdir(tmp_path)
    assert read_sweep(path).data_paths == (tmp_path / "project/survey.json",)
    overridden = read_sweep(path, ["data=other.csv", "train.steps=1e3"])
    assert overridden.data_paths == (tmp_path / "other.csv",)
    assert (overridden.folder_of("model"), overridden.sweep.train.steps) == (path.parent, 1000)


def test_the_environment_is_not_interpolated(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "hidden")
    sweep = read_sweep(survey_case.write(tmp_path, "wandb:\n  entity: ${oc.env:SECRET}\n")).sweep
    assert sweep.wandb.entity == "${oc.env:SECRET}"


def test_a_resolved_sweep_reads_back_the_same():
    sweep = read_sweep("hpv", ["search.space.flow.layers=[2,3]", "compare.grid.eta=[0,1]"]).sweep
    assert parse_sweep(json.loads(json.dumps(sweep.as_plain()))) == sweep


def test_a_model_carries_the_modules_beside_it(tmp_path):
    def source(folder, value):
        (folder / "parts").mkdir(parents=True)
        (folder / "parts/numbers.py").write_text(f"VALUE = {value}")
        (folder / "helper.py").write_text("from parts.numbers import VALUE")
        (folder / "unused.py").write_text("raise SystemExit")
        (folder / "my.model.py").write_text("def f():\n    import helper\n    return helper.VALUE")
        return find_model("my.model.py:f", folder)

    first, second = source(tmp_path / "a", 1), source(tmp_path / "b", 2)
    assert set(first.files) == {"my.model.py", "helper.py", "parts/numbers.py"}
    (tmp_path / "a").rename(tmp_path / "gone")
    one, two = first.load(), second.load()
    assert [one(), two(), one()] == [1, 2, 1]


def test_a_model_can_come_from_an_installed_module(tmp_path):
    assert find_model("vmp_ray.models.hpv.hpv:model", tmp_path).load().__name__ == "model"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ndef model(:", r"m\.py, line 2"),
        ("x = 1\n\nimport absent_module", r"m\.py, line 3: ModuleNotFoundError"),
        ("def modle(): ...", "no function 'model'. Did you mean 'modle'"),
    ],
)
def test_a_broken_model_file_is_located(tmp_path, text, message):
    (tmp_path / "m.py").write_text(text)
    with pytest.raises(InputError, match=message):
        find_model("m.py:model", tmp_path).load()


def test_random_effects_reads_wide_and_long_tables_alike(tmp_path):
    tables = {
        "wide": "b,a\n1.5,4\n2,5\n3,\n",
        "named": "Group,Value\nb,1.5\na,4\nb,2\na,5\nb,3\n",
        "numbered": "value,group\n4,10\n5,10\n1.5,2\n2,2\n3,2\n",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
        data = read_inputs("random-effects", [f"data={tmp_path / name}.csv"])[0].data.values
        assert data["Y"].tolist() == [[1.5, 4], [2, 5], [3, 0]]
        assert data["present"].sum(axis=0).tolist() == [3, 2]
    (tmp_path / "gap.csv").write_text("a,b\n1,\n2,3\n")
    with pytest.raises(InputError, match=r"gap.csv: value 1 of column 'b' is missing"):
        read_inputs("random-effects", [f"data={tmp_path}/gap.csv"])


def test_a_site_that_is_listed_twice_counts_once_in_workers_too():
    inputs, _ = read_inputs("survey", ["temper.eta=[Y, Y]", "local=[bias, bias]"])
    assert inputs.problem().target.suspect_sites == ("bias", "Y")


@pytest.mark.parametrize(
    ("override", "key", "expected"),
    [
        ("claims=a[plot #3] > 0", "claims", ("a[plot #3] > 0",)),
        ("claims=0 < a[plot # 3]  # why", "claims", ("0 < a[plot # 3]",)),
        ("claims=slope > dose #2", "claims", ("slope > dose #2",)),
        ("claims=a[x: y] > 0", "claims", ("a[x: y] > 0",)),
        ("claims=[a[ #1] > a[ #2], b > 0] # why", "claims", ("a[ #1] > a[ #2]", "b > 0")),
        ("claims=['a[ #1] > 0']", "claims", ("a[ #1] > 0",)),
        ("columns.y=weight #2", "columns", {"y": "weight #2"}),
        ("columns.y=# of eggs", "columns", {"y": "# of eggs"}),
        ("columns={X: [x #1, x #2]}", "columns", {"X": ("x #1", "x #2")}),
        ("data=trial #2.csv", "data", ("trial #2.csv",)),
        ("missing=[n/a, #N/A] # from Excel", "missing", ("n/a", "#N/A")),
        ("arguments.n=3 # as before", "arguments", {"n": 3}),
        (
            "levels.a.b=[no, on, null, 010, 1.10]",
            "levels",
            {"a.b": ("no", "on", "null", "010", "1.10")},
        ),
        ("levels={no: [yes, #1]}", "levels", {"no": ("yes", "#1")}),
        ("levels.x=null", "levels", {}),
    ],
)
def test_an_override_arrives_as_it_was_written(override, key, expected):
    assert getattr(read_sweep({"model": "m.py:m"}, [override]).sweep, key) == expected


def test_a_file_keeps_its_labels_and_drops_its_comments(tmp_path):
    (path := tmp_path / "s.yaml").write_text(
        "model: m.py:m  # see a[1]\n"
        "levels:\n  on: [no, Yes, 010, 1.10]  # in order\n"
        "claims:  # [two]\n  - a[plot #3] > a[ #4]  # or a[plot #5]\n  - slope > 0 #surely\n"
    )
    sweep = read_sweep(path).sweep
    assert sweep.claims == ("a[plot #3] > a[ #4]", "slope > 0")
    assert (sweep.model, sweep.levels) == ("m.py:m", {"on": ("no", "Yes", "010", "1.10")})
    path.write_text("model: m.py:m\nclaims: [a[plot #3] > 0]\n")
    with pytest.raises(InputError, match=r"Put each claim in quotes, in: claims: \[a\[plot #3\]"):
        read_sweep(path)
