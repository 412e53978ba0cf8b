"""Which units the cells of a matrix share, and who runs them. No unit is really run."""

from collections import Counter

import pytest

from vmp_ray.api.matrix_planning import read_matrix
from vmp_ray.store.files import Record
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.study.backlog import Backlog, Experience, Member
from vmp_ray.study.state import StudyState
from vmp_ray.sweep.sweep_file import read_tree

ROLES = "trainers", "chains"
COMPARE = "compare={at: {eta: 0.5, bias_scale: 1}, seeds: 1, nuts: {chains: 2}}"


def backlog_of(folder, *crossed):
    members = []
    for cell, inputs, plan in read_matrix(read_tree("survey", [COMPARE, *crossed])).cells:
        run = RunDirectory(folder / cell.name)
        members.append(Member(inputs, StudyState(plan, run), run, cell))
    return Backlog(members)


def drain(backlog, workers=1, fails=lambda job: False):
    """The jobs of each worker. They all take one, and then they all finish."""
    done = [(Experience(), []) for _ in range(workers)]
    while True:
        backlog.relist()
        jobs = [backlog.take(experience, ROLES, trials=False) for experience, _ in done]
        if not (any(jobs) or backlog.is_changed):
            return [taken for _, taken in done]
        for job, (_, taken) in zip(jobs, done, strict=True):
            if job:
                taken.append(job)
                if not fails(job):
                    job.member.directory.put(job.task.key, Record({}))
                backlog.settle(job, "it broke" if fails(job) else None)


def kinds(jobs):
    return Counter(job.task.key.split("-")[0] for job in jobs)


@pytest.mark.parametrize(
    ("crossed", "refits", "chains"),
    [
        ("flow.width=[4,8]", 2, 2),
        ("hyperparameters.eta=[Uniform(0, 1), Uniform(0, 0.5)]", 1, 2),
        ("hyperparameters.phi.loc=[0, 1]", 2, 4),
        ("temper.eta=[[Y], [Y, Z]]", 2, 4),
    ],
)
def test_cells_share_a_unit_only_if_it_is_of_the_same_density(tmp_path, crossed, refits, chains):
    backlog = backlog_of(tmp_path, f"matrix.{crossed}")
    promised = backlog.counts()[1]
    run = kinds(job for jobs in drain(backlog, workers=3) for job in jobs)
    assert run == {"vmp": 2, "vp": refits, "chain": chains, "comparison": 2}
    assert promised == {"fit": 2 + refits, "chain": chains, "comparison": 2}
    assert [len(member.directory.whole_units()) for member in backlog.ended] == [5, 5]


def test_each_worker_keeps_to_its_own_shape(tmp_path):
    backlog = backlog_of(tmp_path, "matrix.train.steps=[1,2,3]", "matrix.flow.width=[4,8]")
    for jobs in drain(backlog, workers=2):
        fits = [job.task for job in jobs if job.task.kind == "fit"]
        assert len({fit.recipe.flow.width for fit in fits}) == 1


def test_a_shared_unit_that_fails_is_tried_once_and_a_failed_cell_stops_no_other(tmp_path):
    def fails(job):
        return job.task.label.startswith("NUTS chain 0") or job.member is backlog.members[0]

    backlog = backlog_of(tmp_path, "matrix.train.steps=[1,2,3]")
    (jobs,) = drain(backlog, fails=fails)
    assert (kinds(jobs)["chain"], kinds(jobs)["comparison"], len(backlog.ended)) == (2, 2, 3)
    assert [bool(member.error) for member in backlog.members] == [True, False, False]
    assert all("NUTS chain 0" in member.failure_lines()[0] for member in backlog.members[1:])


def test_a_lost_unit_is_given_out_again_for_all_that_wait_for_it(tmp_path):
    backlog = backlog_of(tmp_path, "matrix.train.steps=[1,2]")
    backlog.relist()
    lost = list(iter(lambda: backlog.take(Experience(), ["chains"], trials=False), None))
    assert len(lost) == 2
    for job in lost:
        backlog.give_back(job)
    assert kinds(drain(backlog)[0]) == {"vmp": 2, "vp": 2, "chain": 2, "comparison": 2}
