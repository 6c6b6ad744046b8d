import os
import signal
from functools import partial

import pytest

from repeater_gym.batch import jobs
from repeater_gym.support import threads


@pytest.mark.parametrize(("workers", "begun"), [(1, 1), (2, 2)])
def test_jobs_that_run_are_finished_though_no_more_are_wanted(workers, begun):
    done = []
    for result in jobs.on_processes([int] * 9, workers, until=lambda: bool(done)):
        done.append(result)
    assert sorted(done) == [(k, 0) for k in range(begun)]


def test_workers_share_the_cores_and_a_killed_one_is_told_of_in_a_line(monkeypatch):
    monkeypatch.setenv(threads.SHARE_VARIABLE, "7")
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    monkeypatch.delenv("OMP_NUM_THREADS")
    names = threads.SHARE_VARIABLE, "OMP_NUM_THREADS", "MKL_NUM_THREADS"
    work = [partial(os.getenv, name) for name in names] + [partial(abs, 0)] * 20
    work += [partial(signal.raise_signal, signal.SIGTERM)]
    done = {}
    with pytest.raises(jobs.WorkerLostError, match=r"^A worker process was killed.*are kept"):
        done.update(jobs.on_processes(work, 2))
    assert [done[k] for k in range(3)] == ["3", "3", "2"]
