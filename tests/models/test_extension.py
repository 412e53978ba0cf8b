"""A new built-in model needs its own folder, and one entry in `BUILT_IN`."""

import textwrap

import pytest

from vmp_ray import InputError
from vmp_ray.api.planning import read_plan
from vmp_ray.reporting.terminal.preview import preview
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.sweep.built_in import BUILT_IN

MODEL = """
    import numpyro, numpyro.distributions as dist

    def model(heads, tosses):
        p = numpyro.sample("p", dist.Uniform())
        numpyro.sample("heads", dist.Binomial(tosses, p), obs=heads)
"""
ATTACHMENT = """
    from dataclasses import dataclass
    from vmp_ray.binding.extension import Dataset, Extension
    from vmp_ray.questions.built_in import BuiltInQuestion, extra_question

    @dataclass(frozen=True)
    class Options:
        tosses: int = 10

    class Portrait(BuiltInQuestion):
        def description(self):
            return [f"a portrait of {self.plan.extension.facts['face']}"]

    class Coin(Extension):
        options, facts_file = Options, "coin.json"

        @classmethod
        def read(cls, file):
            tosses = file.sweep.options.get("coin", Options()).tosses
            return Dataset({"heads": 3, "tosses": tosses}, "made up", {"face": "an owl"})

    extra_question.register(Coin, lambda coin, plan: Portrait(plan))
"""


@pytest.fixture(autouse=True)
def coin(tmp_path, monkeypatch):
    (folder := tmp_path / "coin_folder").mkdir()
    (folder / "coin.py").write_text(textwrap.dedent(MODEL))
    (folder / "__init__.py").write_text(textwrap.dedent(ATTACHMENT))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(BUILT_IN, "coin", "coin_folder:Coin")


def test_its_options_data_and_facts_reach_the_plan_and_the_run_directory(tmp_path):
    inputs, plan = read_plan({"model": "coin", "coin": {"tosses": 7}}, [])
    assert "a portrait of an owl" in preview(inputs, plan)
    directory = RunDirectory(tmp_path / "run")
    with directory.writing(inputs):
        stored = directory.inputs()
    assert stored.data.values == {"heads": 3, "tosses": 7}
    assert (stored.extension, stored.sweep.options) == (inputs.extension, inputs.sweep.options)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"model": "coin", "coin": {"toses": 7}}, "'coin.toses'. Did you mean 'tosses'"),
        ({"model": "coin", "coin": {"tosses": "many"}}, "coin.tosses is 'many'"),
        ({"model": "coin", "cion": {}}, "Did you mean 'coin'"),
        ({"model": "hpv", "coin": {}}, "the section coin goes with model: coin"),
        ({"model": "hpv", "hpv": {}}, "unknown key 'hpv'"),
        ({"model": "hpv", "options": {}}, "unknown key 'options'"),
    ],
)
def test_its_options_are_checked_like_any_other_section(sweep, message):
    with pytest.raises(InputError, match=message):
        read_plan(sweep, [])
