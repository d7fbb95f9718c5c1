"""Other processes, forked from one server so that each need not import BoTorch."""

import multiprocessing
from contextlib import contextmanager

import dask

METHOD = "spawn"
if "forkserver" in multiprocessing.get_all_start_methods():
    METHOD = "forkserver"
    multiprocessing.set_forkserver_preload(["botorch_ehvi3d", "pandas", "pytest"])
CONTEXT = multiprocessing.get_context(METHOD)


@contextmanager
def forked_dask_workers():
    with CONTEXT.Pool(1):
        # Now the server has our imports, which Dask would replace with its own.
        pass
    with dask.config.set({"distributed.worker.multiprocessing-method": METHOD}):
        yield


@contextmanager
def running(function, *args):
    """A process in `function(pipe, *args)`, and the other end of its pipe."""
    ours, theirs = CONTEXT.Pipe()
    process = CONTEXT.Process(target=function, args=(theirs, *args))
    process.start()
    # Without this copy open, a process that dies ends the wait for its answer.
    theirs.close()
    try:
        yield process, ours
    finally:
        process.kill()
        process.join()
