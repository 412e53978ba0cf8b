"""A bare, trained flow on a target that no Gaussian fits, in this process and on Ray.

Given its exposure, the count Y = 0 has the likelihood exp(-5 rate bias). With bias integrated out,
stage one is proportional to exp(-2 rate) / (1 + 5 eta rate). In stage two, bias is exponential with
the rate 1 + 5 rate. The logarithms of both, which the flow sees, have a long tail to the left.
"""

import numpy as np
import pytest
import yaml
from scipy import integrate, stats

import fault_case
import vmp_ray
from benchmarks.faults.driver import Driver, checkpoint_steps
from survey_case import command

pytestmark = [
    pytest.mark.fit,
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::vmp_ray.TrustWarning"),
]

SOURCE = """
import numpyro
import numpyro.distributions as dist

def model():
    rate = numpyro.sample("rate", dist.Exponential(1))
    bias = numpyro.sample("bias", dist.Exponential(1))
    numpyro.sample("Z", dist.Poisson(rate), obs=0)
    numpyro.sample("Y", dist.Poisson(5 * rate * bias), obs=0)
"""
SWEEP = {
    "hyperparameters": {"eta": "Uniform(0, 1)"},
    "temper": {"eta": ["Y"]},
    "local": ["bias"],
    "flow": {"width": 16, "layers": 1},
    "train": {"steps": 1000},
}
ETAS, DRAWS = (0, 0.3, 1), 8000
LIMIT = stats.kstwo(DRAWS).isf(0.001)  # which exact draws pass once in a thousand times


def fit(**changes):
    namespace = {}
    exec(SOURCE, namespace)
    return vmp_ray.fit(namespace["model"], **SWEEP | changes)


def distances(fitted, eta):
    """Kolmogorov's, from the exact distribution of each stage."""
    draws = fitted.sample(DRAWS, eta=eta, method="vmp")
    rates = np.linspace(0, 12, 120_001)
    mass = integrate.cumulative_trapezoid(np.exp(-2 * rates) / (1 + 5 * eta * rates), initial=0)
    first = np.interp(draws["rate"], rates, mass / mass[-1])
    second = stats.expon.cdf(draws["bias"] * (1 + 5 * draws["rate"]))
    return [stats.kstest(levels, "uniform").statistic for levels in (first, second)]


@pytest.fixture(scope="module")
def trained():
    return fit()


@pytest.mark.parametrize("eta", ETAS)
def test_both_stages_match_quadrature(trained, eta):
    assert max(distances(trained, eta)) < LIMIT


def test_with_training_off_neither_stage_does():
    untrained = fit(train={"steps": 1, "peak_rate": 1e-12})
    for eta in ETAS:
        assert min(distances(untrained, eta)) > LIMIT


# While its file exists, a worker waits before step 400. It notes each chunk of 50 steps.
CHUNK = """
while chunk == 8 and os.path.exists(__file__ + ".wait"):
    time.sleep(0.1)
with open(__file__ + ".chunks", "a") as file:
    print(chunk, file=file)
"""


@pytest.mark.ray
@pytest.mark.slow
def test_a_run_that_is_killed_mid_fit_keeps_its_work_and_ends_with_the_same_flow(trained, tmp_path):
    model, sweep, out = tmp_path / "skewed.py", tmp_path / "skewed.yaml", tmp_path / "out"
    wait, chunks = tmp_path / "skewed.py.wait", tmp_path / "skewed.py.chunks"
    model.write_text(SOURCE + fault_case.hook(chunk=CHUNK))
    sweep.write_text(yaml.safe_dump({"model": "skewed.py:model", **SWEEP}))
    arguments = "resources={workers: 1, checkpoint_seconds: 0}", "wandb.mode=disabled"
    wait.touch()
    with Driver(sweep, out, *arguments) as driver:
        driver.until(lambda: 400 in checkpoint_steps(out))
        driver.process.kill()
        assert driver.wait() == -9
    assert not list(out.glob("units/vmp-*"))
    wait.unlink()
    chunks.unlink()

    resumed = command("run", sweep, *arguments, "--out", out)
    assert resumed.returncode == 0, resumed.stderr
    assert "resumes from step 400" in resumed.stderr
    assert chunks.read_text().split() == [str(chunk) for chunk in range(8, 20)]
    study = vmp_ray.load(out)
    for eta in ETAS:
        assert max(distances(study, eta)) < LIMIT
    np.testing.assert_equal(*(x.sample(200, eta=0.3, method="vmp") for x in (study, trained)))
