"""The plain torch form beside BoTorch's classes: on a GPU if there is one.

On the CPU, our kernels are switched off and the memory is that of Linux's process.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement, logei
from botorch.models import SingleTaskGP
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch import Tensor

from benchmarks.runner import Run
from benchmarks.tables import significant, table
from benchmarks.timing import Timing, capped, peak_megabytes, ratio, show, timed
from botorch_ehvi3d import LogEHVI, LogNEHVI
from botorch_ehvi3d.compiling.kernels import SWITCH

# Our class and BoTorch's, the front's size, and the number and the size of the batches.
_CASES = [
    ("LogEHVI", "analytic EHVI", 30, 10, 1),
    ("LogEHVI", "analytic EHVI", 30, 512, 1),
    ("LogEHVI", "analytic EHVI", 300, 512, 1),
    ("LogEHVI", "qLogEHVI", 30, 10, 1),
    ("LogEHVI", "qLogEHVI", 30, 10, 4),
    ("LogNEHVI", "qLogNEHVI", 30, 10, 1),
    ("LogNEHVI", "qLogNEHVI", 30, 128, 1),
]


def _on_sphere(X: Tensor) -> Tensor:
    return X / X.norm(dim=-1, keepdim=True)


def _criterion(name: str, n: int, device: str) -> Callable[[Tensor], Tensor]:
    X = torch.rand(n, 3, dtype=torch.float64).to(device)
    Y = _on_sphere(X)
    model = SingleTaskGP(X, Y).eval()
    ref_point = Y.new_zeros(3)
    if name == "LogEHVI":
        return LogEHVI(model, ref_point, Y=Y)
    if name == "LogNEHVI":
        return LogNEHVI(model, ref_point, X)
    if name == "qLogNEHVI":
        return logei.qLogNoisyExpectedHypervolumeImprovement(model, ref_point, X)
    boxes: Any = FastNondominatedPartitioning(ref_point, Y)
    if name == "qLogEHVI":
        return logei.qLogExpectedHypervolumeImprovement(model, ref_point, boxes)
    return ExpectedHypervolumeImprovement(model, ref_point.tolist(), boxes).to(device)


def measure(name: str, n: int, count: int, q: int, device: str) -> Timing:
    """Value and gradient. The result is the peak memory that they add, in MB."""
    warnings.simplefilter("ignore")
    if device == "cpu":
        os.environ[SWITCH] = "0"
    torch.manual_seed(0)
    acqf = _criterion(name, n, device)
    X = torch.rand(count, q, 3, dtype=torch.float64).to(device).requires_grad_()

    def call(X: Tensor = X) -> None:
        # Reading the result waits for the device.
        torch.autograd.grad(acqf(X).sum(), X)[0].cpu()

    call(X[:1])
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        seconds = timed(call).seconds
        return Timing(seconds, (torch.cuda.max_memory_allocated() - before) / 2**20)
    # This sets the peak back to what is resident now.
    Path("/proc/self/clear_refs").write_text("5")
    resident = peak_megabytes()
    seconds = timed(call).seconds
    return Timing(seconds, peak_megabytes() - resident)


def report(run: Run) -> Iterator[str]:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    rows = []
    for ours, theirs, *sizes in _CASES if run.full else _CASES[:1]:
        own, peer = (capped(measure, name, *sizes, device) for name in (ours, theirs))
        memory = [f"{significant(x.result, 2)} MB" for x in (own, peer)]
        times = [show(own), show(peer), ratio(peer, own)]
        rows.append([f"`{ours}`, {theirs}", *sizes, *times, " / ".join(memory)])
    header = ["ours, BoTorch's", "front", "batches", "q", "ours", "BoTorch", "ratio"]
    yield table([*header, f"memory on the {device}"], rows)
