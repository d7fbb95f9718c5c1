import pytest
import torch

from tests.helpers import run_python

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("device", ["simulated", pytest.param("cuda", marks=NO_GPU)])
def test_on_a_second_device(device, monkeypatch):
    monkeypatch.setenv("CHECKED_DEVICE", device)
    report = run_python("-m", "pytest", "-n0", "-q", "tests/devices/checks.py")
    assert " passed" in report
