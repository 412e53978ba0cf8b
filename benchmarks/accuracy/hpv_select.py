"""A finished `hpv-select` run, against the exact leave-one-out ELPD.

    vmp-ray run hpv-select resources.workers=1
    python -m benchmarks accuracy hpv-select runs/hpv-select

One worker gives every unit the same conditions, so that their times compare.
It also measures a cheaper estimate than the package's: Pareto-smoothed importance sampling
from the one full-data VMP. The exit status is 1 if a target is missed.
"""

from argparse import ArgumentParser
from functools import partial

import jax
import numpy as np
from scipy import special

import vmp_ray
from benchmarks.cases import hpv_exact
from vmp_ray.inference.analysis.estimators import pointwise_draws
from vmp_ray.inference.draws.pareto import smooth
from vmp_ray.inference.numerics.compiling import precision
from vmp_ray.store.files import read_record

PAPER = {
    "Z": ({"eta": 0.02, "c1": 0.97, "c2": 14.0}, -39.37),
    "Y": ({"eta": 0.87, "c1": 13.04, "c2": 15.0}, -72.9),
}


def psis_elpd(study: vmp_ray.Study, site: str, psi: dict[str, float]) -> tuple[float, int]:
    """The estimate, and how many folds it says must be refitted."""
    evaluator, approximation = study._fit.posterior.fit
    family = evaluator.family
    noise = family.noise(np.random.default_rng(0), 8192)
    with precision(True):
        compute = jax.jit(partial(pointwise_draws, family, site))
        densities = np.asarray(compute(approximation, np.array([*psi.values()]), noise)).T
    weights, shapes = zip(*(smooth(-point) for point in densities), strict=True)
    total = special.logsumexp(densities, b=np.array(weights), axis=1).sum()
    return float(total), sum(k > 0.7 for k in shapes)


def cost_in_fits(study: vmp_ray.Study) -> list[float]:
    """All the units' seconds but the sliders' over the VMP's: with compilation, and without."""
    metas = {p.name: read_record(p).meta for p in sorted(study.directory.glob("units/*.npz"))}
    seconds = {
        k: np.array([m["seconds"] + m["compile_seconds"], m["seconds"]])
        for k, m in metas.items()
        if "seconds" in m and not k.startswith("explorer")
    }
    vmp = next(value for name, value in seconds.items() if name.startswith("vmp"))
    return (sum(seconds.values()) / vmp).round(1).tolist()


def main(parser: ArgumentParser, arguments: list[str]) -> int:
    parser.add_argument("run", metavar="DIR", help="the run's directory")
    study = vmp_ray.load(parser.parse_args(arguments).run)
    cost = cost_in_fits(study)
    print(f"Cost in single VMP fits: {cost[0]} with compilation, {cost[1]} without (target 6)")
    missed = max(cost) > 6
    study._fit.directory.put = lambda *_: None  # so that the cost is the same next time
    for site, (paper, published) in PAPER.items():
        chosen, at_paper = study.select("elpd", site), study.select("elpd", site, hold=paper)
        exact = hpv_exact.elpd(site, **chosen.psi).sum()
        psis, bad = psis_elpd(study, site, paper)
        print(f"{site}: chose { ({name: round(x, 3) for name, x in chosen.psi.items()}) }")
        print(f"  there: exact {exact:.2f} (target {published - 0.5:.2f}), ours {chosen.value:.2f}")
        print(
            f"  at the paper's choice: exact {hpv_exact.elpd(site, **paper).sum():.2f}, ours "
            f"{at_paper.value:.2f} ± {at_paper.monte_carlo_se:.2f} (target {published} ± 1), "
            f"PSIS {psis:.2f} with k > 0.7 in {bad} of 13 folds"
        )
        missed |= exact < published - 0.5 or abs(at_paper.value - published) > 1
    return int(missed)
