"""Kernels on disk, in other processes and threads, and without Numba.

Each script runs on a copy of the package without its `__init__`, which would import
BoTorch, and uses the kernel that compiles fastest.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI
from botorch_ehvi3d.compiling.kernels import SWITCH
from tests.helpers import ROOT, fitted, rand, value_and_gradient
from tests.loop.test_asynchronous import dask_cluster

LINE = "is compiling its kernels"
JOB = """
import sys
import numpy as np
from botorch_ehvi3d.geometry.fronts import on_any_front

def job(_=None):
    draws = np.array([[[1.0, 2], [2, 1], [1, 1]]])
    assert on_any_front(draws, np.zeros(2)).tolist() == [True, True, False]
    return "botorch_ehvi3d.compiling.backend" in sys.modules
"""


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "botorch_ehvi3d"
    shutil.copytree(ROOT / package.name, package, ignore=lambda *_: ["__pycache__"])
    (package / "__init__.py").write_text("")

    def run(script="assert job()", **variables):
        (tmp_path / "script.py").write_text(JOB + script)
        unset = {"NUMBA_CACHE_DIR", "XDG_CACHE_HOME", SWITCH}
        kept = {key: x for key, x in os.environ.items() if key not in unset}
        done = subprocess.run(
            [sys.executable, "-B", "script.py"],
            cwd=tmp_path,
            env=kept | {"HOME": str(tmp_path / "home")} | variables,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    return package, run


def test_only_a_new_or_damaged_install_compiles(install):
    package, run = install
    assert run().count(LINE) == 1
    assert run() == ""
    with (package / "integrals" / "link.py").open("a") as file:
        file.write("LEAST_REACH_POWER = 0.5  # This file has no kernel of its own.\n")
    assert LINE in run()
    for path in package.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:50])
    assert LINE in run()
    for path in package.rglob("*.nbc"):
        path.write_bytes((data := path.read_bytes())[:1000] + bytes(500) + data[1500:])
    assert LINE in run()
    assert run() == ""


def test_an_interrupt_while_numba_is_imported_does_no_harm(install):
    script = """
import os, signal

class Interrupt:
    def find_spec(self, name, *_):
        if name == "numba.core.types.containers":
            os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupt())
try:
    job()
except KeyboardInterrupt:
    print("Interrupted.", file=sys.stderr)
assert job()
"""
    assert "Interrupted." in install[1](script)


def test_an_install_that_cannot_be_written_to(install):
    package, run = install
    # A file in a folder's place stops even a user whom permissions would not.
    (package / "geometry" / "__pycache__").touch()
    (home := package.with_name("home")).touch()
    assert "no folder for them is writable" in run()
    home.unlink()
    assert "once for this installation" in run()
    assert run() == ""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_threads_and_workers_that_start_during_a_compilation(install):
    script = """
import logging, multiprocessing, threading, warnings
import scipy.sparse  # As BoTorch does. Some versions add a warnings filter.
from concurrent.futures import ThreadPoolExecutor

if __name__ == "__main__":
    has_begun, filters = threading.Event(), list(warnings.filters)
    logging.getLogger("botorch_ehvi3d").addFilter(lambda _: has_begun.set() or True)
    with ThreadPoolExecutor(4) as threads:
        results = threads.map(job, range(4))
        assert has_begun.wait(60)
        for method in "fork", "spawn":
            with multiprocessing.get_context(method).Pool(1) as pool:
                assert pool.apply_async(job).get(60)
        assert all(results)
    assert warnings.filters == filters
"""
    assert install[1](script).count(LINE) == 1


def test_without_numba_there_is_one_warning_and_switched_off_none(install):
    script = """
import os, warnings
sys.modules["numba"] = None
warnings.simplefilter("always")
os.environ["BOTORCH_EHVI3D_COMPILE"] = "0"
assert not job()
print("Now on.", file=sys.stderr)
del os.environ["BOTORCH_EHVI3D_COMPILE"]
assert not job() and not job()
"""
    before, after = install[1](script).split("Now on.")
    assert before == ""
    assert after.count("RuntimeWarning: Numba cannot be imported") == 1


def test_numbas_own_switch_selects_the_plain_forms(install):
    script = """
from botorch_ehvi3d.compiling.kernels import is_compiling_on
job()
assert not is_compiling_on()
"""
    assert install[1](script, NUMBA_DISABLE_JIT="1") == ""


def score(acqf, X):
    X = X.clone().requires_grad_()
    # Copies keep a graph from crossing to another process.
    is_compiled = "_Node" in repr(acqf(X[:1, :1]).grad_fn.next_functions)
    return is_compiled, *value_and_gradient(acqf, X)


@pytest.mark.parametrize("executor", [lambda: ThreadPoolExecutor(4), dask_cluster])
def test_a_criterion_gives_the_same_in_threads_and_on_dask(executor):
    model, _, Y = fitted()
    acqf, batches = LogEHVI(model, [-1] * 3, Y=Y), rand(8, 40, 3, 3).unbind()
    truth = [score(acqf, X) for X in batches]
    with executor() as pool:
        futures = [pool.submit(score, acqf, X) for X in batches]
        results = [future.result() for future in futures]
    assert all(is_compiled for is_compiled, *_ in results)
    assert_close(results, truth, rtol=1e-9, atol=1e-9)
    assert torch.get_num_threads() == 1
