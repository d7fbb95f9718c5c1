import gc
import random
import secrets

import pytest
import torch
from botorch.acquisition.multi_objective import logei

from botorch_ehvi3d.compiling import backend
from botorch_ehvi3d.compiling.kernels import SWITCH, is_compiling_on

# `make test-frameworks` runs these, which take minutes.
collect_ignore = ["frameworks"]
# The tests run in parallel processes, and their tensors are small.
torch.set_num_threads(1)
# Compiling BoTorch's C++ kernel takes a minute, and its plain form has the same values.
logei._load_attempted = True


def pytest_collection_finish():
    # Each full collection would walk all that torch, Ax and pandas have imported.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def _one_signature():
    """A call that would compile a kernel for a second set of types fails instead."""

    def build_once(*args, build=backend.build):
        dispatcher = build(*args)
        dispatcher.disable_compile()
        return dispatcher

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "build", build_once)
        yield


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    torch.manual_seed(0)
    # A loop that is given no seed draws one from here.
    monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)


@pytest.fixture(params=["compiled", "plain"])
def form(request, monkeypatch):
    """Runs a test on the kernels, and again on plain torch."""
    monkeypatch.setenv(SWITCH, "1" if request.param == "compiled" else "0")
    assert is_compiling_on() == (request.param == "compiled")
    return request.param
