"""The sampling error of `LogNEHVI`, beside qNEHVI's."""

from collections.abc import Iterator
from unittest.mock import patch

import torch
from botorch.acquisition.multi_objective import qNoisyExpectedHypervolumeImprovement

from benchmarks.runner import Run
from benchmarks.speed.acquisition import Case
from benchmarks.studies.contenders import THEIR_BOXES
from benchmarks.tables import by_columns
from botorch_ehvi3d import LogNEHVI, SlicePartitioning


@torch.no_grad()
def sampling_errors(noise: float) -> list[float]:
    """Our RMS error and qNEHVI's near the front, over the mean of 4,096 fronts."""
    with torch.enable_grad():
        case = Case(3, 60, noise=noise)
    model = case.model()
    X = case.X[:24, None].clone()
    X[..., 2:] = 0.35 + 0.3 * X[..., 2:]
    args = model, case.ref_point, case.X
    truth = LogNEHVI(*args, num_samples=4096, seed=99)(X).exp()
    errors = []
    for seed in range(8):
        torch.manual_seed(seed)
        with patch(THEIR_BOXES, SlicePartitioning):
            theirs = qNoisyExpectedHypervolumeImprovement(*args, prune_baseline=True)
        ours = LogNEHVI(*args, seed=seed)
        errors.append(torch.stack([ours(X).exp(), theirs(X)]) - truth)
    return (torch.cat(errors, 1).square().mean(1).sqrt() / truth.mean()).tolist()


def report(run: Run) -> Iterator[str]:
    levels = [(0.0,), (0.05,), (0.2,)][: 3 if run.full else 1]
    errors = run.study(sampling_errors, levels)
    columns = [[*key, *(f"{x:.1%}" for x in pair)] for key, pair in errors.items()]
    yield by_columns(["noise", "`LogNEHVI`", "qNEHVI"], columns)
