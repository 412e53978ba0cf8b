import numpy as np
import pytest

from vmp_ray.cluster.messages import for_driver
from vmp_ray.inference.training.recipes import TrainingReport


def test_a_failing_unit_sends_its_waiting_reports_and_then_its_own_error():
    def unit():
        yield TrainingReport(50, "running", 1.0, {}, np.empty(0))
        raise ValueError("no good")

    groups = for_driver(unit())
    assert [report.step for report in next(groups)] == [50]
    with pytest.raises(ValueError, match="no good"):
        groups.send("stored")  # as Ray resumes a worker's stream
