"""A cluster of real worker processes, on loopback."""

import logging
import os
import signal
import threading
import time
import uuid

import dask
import pytest
from dask.distributed import Client, LocalCluster

from botorch_ehvi3d import Optimizer
from tests.functions import UNIT_SQUARE
from tests.processes import forked_dask_workers

pytestmark = pytest.mark.usefixtures("short_searches")


def make_waiting(folder):
    """A function that leaves its process id, and returns once `go` exists."""

    def f(x):
        (folder / f"{os.getpid()}.{uuid.uuid4().hex}.started").touch()
        while not (folder / "go").exists():
            time.sleep(0.02)
        return x

    return f


def started(folder):
    return [int(path.name.split(".")[0]) for path in folder.glob("*.started")]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def once_started(folder, count, action):
    def act():
        wait_until(lambda: len(started(folder)) >= count)
        action()

    threading.Thread(target=act, daemon=True).start()


def test_replicates_interrupts_closed_clients_and_killed_workers(tmp_path):
    # One test, as each cluster takes seconds to start.
    with (
        forked_dask_workers(),
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        for check in replicates, interrupt, closed_client, killed_worker:
            (folder := tmp_path / check.__name__).mkdir()
            with Client(cluster) as client:
                try:
                    check(client, folder, make_waiting(folder))
                finally:
                    (folder / "go").touch()


def replicates(client, folder, f):
    (folder / "go").touch()
    optimizer = Optimizer([[0, 0], [1, 0]], 2, discrete_dims={0: [0, 1]}, noisy=True)
    optimizer.run(f, 12, 6, client.get_executor(), progress=False)
    assert len(optimizer.X) == len(started(folder)) == 12


def interrupt(client, folder, f):
    optimizer, path = Optimizer(UNIT_SQUARE, 2, num_initial=6), folder / "run.json"
    main, before = threading.get_ident(), signal.getsignal(signal.SIGINT)

    def ctrl_c(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, ctrl_c)
    once_started(folder, 4, lambda: signal.pthread_kill(main, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        optimizer.run(f, 6, 6, client.get_executor(), path, progress=False)
    signal.signal(signal.SIGINT, before)
    (folder / "go").touch()
    wait_until(lambda: len(Optimizer.load(path).X) == 4)
    assert (len(optimizer.X_pending), len(optimizer.X_failed)) == (2, 0)


def closed_client(client, folder, f):
    optimizer, executor = Optimizer(UNIT_SQUARE, 2), client.get_executor()
    once_started(folder, 2, client.close)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="shut down or cancelled"):
            optimizer.run(f, 2, 2, executor, progress=False)
        assert (len(optimizer.X_pending), len(optimizer.X_failed)) == (2, 0)


def killed_worker(client, folder, f):
    def kill_one():
        os.kill(started(folder)[0], signal.SIGKILL)
        (folder / "go").touch()

    optimizer = Optimizer(UNIT_SQUARE, 2)
    once_started(folder, 4, kill_one)
    with pytest.raises(RuntimeError, match="a worker died"):
        optimizer.run(f, 4, 4, client.get_executor(), progress=False)
    assert (len(optimizer.X), len(optimizer.X_pending)) == (2, 2)
    assert len(optimizer.run(f, 4, 4, client.get_executor(), progress=False).X) == 4
