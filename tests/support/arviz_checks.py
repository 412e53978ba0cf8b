"""What a user does with an exported file, in either ArviZ. As a script, it prints the figures."""

import json
import sys

import arviz
import matplotlib

matplotlib.use("Agg")


def figures(found):
    is_old, summary = arviz.__version__.startswith("0."), arviz.summary(found, kind="stats")
    loo = arviz.loo(found, var_name="y", pointwise=True)
    if is_old:
        axes = arviz.plot_ppc(found, num_pp_samples=20)
        sensitivity = arviz.psens(found, component_var_names=["slope"], var_names=["slope"])
    else:
        axes = arviz.plot_ppc_dist(found, num_samples=20).viz["figure"].item().axes[0]
        sensitivity = arviz.psense(found, group_var_names=["slope"], var_names=["slope"])
    return {
        "version": arviz.__version__,
        "means": summary["mean"].astype(float).to_dict(),
        "elpd": float(loo.elpd_loo if is_old else loo.elpd),
        "curves": len(axes.lines)
        + sum(len(collection.get_paths()) for collection in axes.collections),
        "sensitivity": float(sensitivity if is_old else sensitivity["slope"]),
    }


if __name__ == "__main__":
    print(json.dumps(figures(arviz.from_netcdf(sys.argv[1]))))
