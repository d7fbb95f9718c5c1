import pytest
import torch

from tests.helpers import run_python

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
OLD_TORCH = pytest.mark.skipif(
    torch.__version__ < "2.10", reason="it cannot simulate a device"
)


@pytest.mark.parametrize(
    "device",
    [pytest.param("simulated", marks=OLD_TORCH), pytest.param("cuda", marks=NO_GPU)],
)
def test_on_a_second_device(device, monkeypatch):
    monkeypatch.setenv("CHECKED_DEVICE", device)
    report = run_python("-m", "pytest", "-n0", "-q", "tests/devices/checks.py")
    assert " passed" in report
