import itertools
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from botorch.exceptions import BotorchWarning
from dask.distributed import Client

from botorch_ehvi3d import Optimizer
from tests.functions import fragile, two_hills
from tests.loop.test_run import fresh
from tests.processes import CONTEXT, running

pytestmark = pytest.mark.usefixtures("short_searches")
both_modes = pytest.mark.parametrize("asynchronous", [False, True])


def test_one_slow_evaluation_holds_up_no_other():
    lock, others_done = threading.Lock(), threading.Event()
    started, active, most = [], set(), []

    def f(x):
        with lock:
            started.append(x)
            active.add(number := len(started))
            most.append(len(active))
        if number == 1:
            assert others_done.wait(60)
        if number == 10:
            others_done.set()
        active.remove(number)
        return two_hills(x)

    with ThreadPoolExecutor(8) as executor:
        optimizer = fresh().run(f, 10, 3, executor, progress=False, asynchronous=True)
    assert len(optimizer.X.unique(dim=0)) == len(started) == 10
    assert max(most) <= 3


@contextmanager
def dask_cluster():
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        yield client.get_executor()


@pytest.mark.parametrize(
    "make", [lambda: ProcessPoolExecutor(2, CONTEXT), dask_cluster]
)
def test_any_executor_spends_the_budget(make):
    with make() as executor, pytest.warns(BotorchWarning, match="evaluations failed"):
        optimizer = fresh().run(
            fragile, 10, 2, executor, progress=False, asynchronous=True
        )
    assert len(optimizer.X) + len(optimizer.X_failed) == 10
    assert len(optimizer.X_pending) == 0


def run_until_three_hang(pipe, path):
    calls = itertools.count()

    def f(x):
        if (number := next(calls)) == 9:
            pipe.send("busy")
        time.sleep(300 * (number >= 7))
        return two_hills(x)

    fresh().run(f, 12, 3, ThreadPoolExecutor(3), path, False, asynchronous=True)


def test_the_same_call_resumes_after_a_kill(tmp_path):
    with running(run_until_three_hang, path := tmp_path / "run.json") as (
        process,
        pipe,
    ):
        assert pipe.recv() == "busy"
        process.kill()
    saved, calls = Optimizer.load(path), []
    assert (len(saved.X), len(saved.X_pending)) == (7, 3)

    def f(x):
        calls.append(x.tolist())
        return two_hills(x)

    with ThreadPoolExecutor(1) as executor:
        fresh().run(f, 12, 3, executor, path, progress=False, asynchronous=True)
    assert len(calls) == 5
    assert calls[:3] == saved.X_pending.tolist()


@both_modes
def test_a_cancelled_executor_ends_the_run(asynchronous):
    optimizer, executor = fresh(), ThreadPoolExecutor(1)

    def f(x):
        executor.shutdown(wait=False, cancel_futures=True)
        return two_hills(x)

    with pytest.raises(RuntimeError, match="shut down or cancelled"):
        optimizer.run(f, 8, 4, executor, progress=False, asynchronous=asynchronous)
    assert (len(optimizer.X), len(optimizer.X_failed)) == (1, 0)


@both_modes
def test_only_the_point_that_kills_a_worker_is_blamed(asynchronous, tmp_path):
    optimizer, path = fresh(), tmp_path / "run.json"
    X, together = optimizer.ask(3), threading.Barrier(3, timeout=30)

    def all_die(x):
        together.wait()
        raise BrokenExecutor

    def one_dies(x):
        if x.equal(X[1]):
            raise BrokenExecutor
        return two_hills(x)

    def run(f):
        with ThreadPoolExecutor(3) as executor:
            optimizer.run(f, 3, 3, executor, path, False, asynchronous=asynchronous)

    for f, num_failed in (all_die, 0), (one_dies, 1):
        with pytest.raises(RuntimeError, match="broke down"):
            run(f)
        optimizer = Optimizer.load(path)
        assert len(optimizer.X_failed) == num_failed
    run(one_dies)
    assert optimizer.X.equal(X[[0, 2]])
    assert optimizer.X_failed.equal(X[[1]])


def test_it_needs_an_executor():
    with pytest.raises(ValueError, match="`executor`"):
        fresh().run(two_hills, 4, asynchronous=True)
