import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from botorch.exceptions import BotorchWarning
from dask.distributed import Client

from botorch_ehvi3d import Optimizer
from tests.functions import UNIT_SQUARE, fatal, fragile, two_hills
from tests.processes import CONTEXT, forked_dask_workers

pytestmark = pytest.mark.usefixtures("short_searches")


def fresh():
    return Optimizer(UNIT_SQUARE, 2, seed=0)


def spawned_processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@contextmanager
def dask_cluster():
    with (
        forked_dask_workers(),
        Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client,
    ):
        yield client.get_executor()


@pytest.mark.parametrize("make", [ThreadPoolExecutor, spawned_processes, dask_cluster])
def test_any_executor_gives_the_serial_run_failures_included(make):
    with pytest.warns(BotorchWarning, match="evaluations failed"):
        serial = fresh().run(fragile, 14, q=4, progress=False)
        with make() as executor:
            parallel = fresh().run(fragile, 14, q=4, executor=executor, progress=False)
    assert torch.equal(parallel.X, serial.X)
    assert torch.equal(parallel.Y, serial.Y)
    assert parallel.errors == serial.errors
    assert "OverflowError: the mesh tore" in serial.errors
    assert any("not all finite" in error for error in serial.errors)
    assert len(torch.cat([serial.X, serial.X_failed]).unique(dim=0)) == 14


def test_a_batch_runs_at_the_same_time():
    barrier = threading.Barrier(3, timeout=30)

    def f(x):
        barrier.wait()
        return two_hills(x)

    with ThreadPoolExecutor(3) as executor:
        assert len(fresh().run(f, 6, q=3, executor=executor, progress=False).X) == 6


def test_the_budget_is_a_total_and_pending_points_go_first(capsys):
    optimizer = fresh()
    X = optimizer.ask(2)
    optimizer.run(two_hills, 5, q=2)
    assert torch.equal(optimizer.X[:2], X)
    assert "5/5" in capsys.readouterr().err
    assert len(optimizer.run(two_hills, 3, progress=False).X) == 5
    assert capsys.readouterr().err == ""


def test_a_run_in_which_everything_fails_stops_with_the_cause():
    optimizer = fresh()
    with pytest.raises(RuntimeError, match=r"All 10 .*ZeroDivisionError") as caught:
        optimizer.run(lambda x: 1 / 0, 1000, progress=False)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert len(optimizer.run(two_hills, 18, q=4, progress=False).X) == 8
    with pytest.raises(RuntimeError, match="must return 2 values"):
        fresh().run(lambda x: [1, 2, 3], 4, progress=False)


def test_a_dead_worker_stops_the_run_and_keeps_the_results():
    optimizer = fresh().run(two_hills, 3, progress=False)
    with (
        ProcessPoolExecutor(1, CONTEXT) as executor,
        pytest.raises(RuntimeError, match="`executor` broke down"),
    ):
        optimizer.run(fatal, 100, executor=executor, progress=False)
    assert len(optimizer.X) == 3


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="get_executor"):
        fresh().run(two_hills, 4, executor=4)
    with pytest.raises(TypeError, match="`f`"):
        fresh().run(None, 4)
    with pytest.raises(ValueError, match="`q`"):
        fresh().run(two_hills, 4, q=0)
