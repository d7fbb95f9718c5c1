import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from botorch_ehvi3d import LogEHVI, Optimizer, fit_gp
from botorch_ehvi3d._threads import one_thread
from tests.helpers import BOUNDS, bumps, rand, value_and_gradient


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpool_limits(2, user_api="blas"):
        yield
    torch.set_num_threads(before)


def counts():
    return torch.get_num_threads(), [x["num_threads"] for x in threadpool_info()]


def gpytorchs_settings():
    settings = gpytorch.settings
    flags = settings.lazily_evaluate_kernels, settings.detach_test_caches
    return [flag.on() for flag in flags], settings.cg_tolerance.value()


def test_the_limit_holds_for_the_calling_thread_alone():
    with one_thread(), ThreadPoolExecutor(1) as newcomer:
        assert torch.get_num_threads() == 1
        assert newcomer.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == 2


@pytest.mark.skipif(
    sys.platform != "linux" or not torch.backends.mkl.is_available(),
    reason="needs torch's own MKL",
)
def test_the_limit_holds_for_mkl_after_the_user_has_set_a_count():
    before = torch.__config__.parallel_info()
    assert "mkl_get_max_threads() : 2" in before
    with one_thread():
        assert "mkl_get_max_threads() : 1" in torch.__config__.parallel_info()
    assert torch.__config__.parallel_info() == before


def test_overlapping_calls_leave_all_counts_as_they_were():
    X, before, settings = rand(10, 3), counts(), gpytorchs_settings()

    def work(seed):
        value_and_gradient(LogEHVI(fit_gp(X, bumps(X)), [-1] * 3, Y=bumps(X)), X[:1])
        optimizer = Optimizer(BOUNDS, 3, seed=seed)
        optimizer.tell(X, bumps(X))
        optimizer.ask()
        return torch.get_num_threads()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(4))) == [2] * 4
    assert counts() == before
    assert gpytorchs_settings() == settings


def test_the_counts_come_back_when_another_thread_is_the_last_to_leave():
    before, has_entered, may_leave = counts(), threading.Event(), threading.Event()

    def stay():
        with one_thread():
            has_entered.set()
            may_leave.wait(30)

    with ThreadPoolExecutor(1) as other:
        with one_thread():
            other.submit(stay)
            has_entered.wait(30)
        may_leave.set()
    assert counts() == before
