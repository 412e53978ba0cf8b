"""A small sweep, and faults to put in its workers."""

import textwrap

import numpy as np

import survey_case
import vmp_ray

RHO = {"bias_scale": "LogUniform(0.1, 10)"}
FLOW = {"family": "mean_field", "width": 4}
TINY = ["temper=null", "local=null", f"hyperparameters={RHO}", f"flow={FLOW}", "train.steps=100"]
QUIET = [*TINY, "wandb.mode=disabled"]

_HOOK = """
import os, sys, time
if "default_worker" in sys.argv[0]:
    from vmp_ray.inference.samplers.nuts import Sampler
    from vmp_ray.inference.training.training import Training

    def _hook(kind, name, before):
        plain = getattr(kind, name)
        setattr(kind, name, lambda *arguments: (before(*arguments), plain(*arguments))[1])

    def _before_chunk(self, chunk):
{chunk}

    def _before_chain(self, psi, settings, seed):
{chain}

    _hook(Training, "_train", _before_chunk)
    _hook(Sampler, "chain", _before_chain)
"""


def hook(chunk="pass", chain="pass"):
    """For a model's file: code that its workers run before each 50 steps and before each chain."""
    code = {"chunk": chunk, "chain": chain}
    return _HOOK.format(
        **{k: textwrap.indent(textwrap.dedent(v), " " * 8) for k, v in code.items()}
    )


def write(folder, chunk="pass", chain="pass"):
    return survey_case.write(folder, source=survey_case.SOURCE + hook(chunk, chain))


def assert_same_as_unbroken(directory, steps):
    unbroken = vmp_ray.fit(
        survey_case.model, survey_case.DATA, RHO, flow=FLOW, train={"steps": steps}
    )
    np.testing.assert_equal(
        *(fit.sample(200, bias_scale=1) for fit in (vmp_ray.load(directory), unbroken))
    )
