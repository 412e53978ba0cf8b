"""What a submitted job runs on the cluster: `python -m vmp_ray.job INPUTS OUT`.

Released versions of `submit` send that command, so this module keeps its name.
"""

import os
import sys
from pathlib import Path

from vmp_ray.cli import guarded
from vmp_ray.cluster.session import RaySession
from vmp_ray.errors import doubt
from vmp_ray.process.release import RELEASE


def _run(bundle: str, out: str) -> int:
    from vmp_ray.api.matrix_planning import sent_matrix
    from vmp_ray.api.matrix_runner import run_matrix
    from vmp_ray.api.runner import run_study
    from vmp_ray.cli.commands import conclusion
    from vmp_ray.store.bundle import first_run, is_bundle
    from vmp_ray.store.matrix_directory import MatrixDirectory
    from vmp_ray.store.run_directory import RunDirectory
    from vmp_ray.study.plan import Plan

    sent = first_run(Path(bundle)) if is_bundle(Path(bundle)) else RunDirectory(bundle)
    inputs = sent.inputs()
    if (sender := sent.stored.manifest().versions.get("vmp-ray")) != RELEASE:
        doubt(
            f"the sweep was read and checked by vmp-ray {sender}, but the cluster runs {RELEASE}, "
            "which may understand it differently. Install the same code in both places"
        )
    # The job's own folder is temporary, so a relative path starts from the home folder.
    directory = RunDirectory(Path.home() / Path(out).expanduser())
    print(f"Run directory: {directory.path}")
    session = RaySession(os.environ.get("RAY_ADDRESS", "auto"))
    if is_bundle(Path(bundle)):
        matrix = sent_matrix(Path(bundle))
        return conclusion(run_matrix(matrix, MatrixDirectory(directory.path), session))
    inputs = inputs.keeping(directory.stored.conventions)
    run_study(inputs, Plan.of(inputs, inputs.problem()), directory, session)
    return conclusion(directory)


if __name__ == "__main__":
    sys.exit(guarded("run", lambda: _run(*sys.argv[1:])))
