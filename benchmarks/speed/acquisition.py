"""Construction plus `optimize_acqf` on a GP fitted to DTLZ2."""

import itertools
import pickle
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import moocore
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
)
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.loops import compile_botorchs_kernel, fit_botorchs_gp, make_criterion
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import table
from benchmarks.timing import Timing, capped, median_timing, ratio, show, timed
from botorch_ehvi3d import (
    EHVI,
    LogNEHVI,
    SlicePartitioning,
    gen_candidates_trust_region,
)

RESTARTS = 10
RAW_SAMPLES = 512
WITH_SCIPY = " with SciPy"


def maximiser(method: str) -> Callable[..., Any] | None:
    """Our criteria get our maximiser, unless their name ends in `WITH_SCIPY`."""
    return gen_candidates_trust_region if method in ("LogEHVI", "LogNEHVI") else None


class Case:
    """A fitted model with its data, maximised. It travels between processes pickled."""

    def __init__(
        self, m: int, n: int, d: int = 6, noise: float = 0.0, spread: float = 1.0
    ) -> None:
        """A `spread` below 1 draws the points towards DTLZ2's front."""
        problem = make_problem("dtlz2", m, d)
        self.bounds = problem.bounds
        self.X = draw_sobol_samples(self.bounds, n, 1, seed=0)[:, 0]
        self.X[:, m - 1 :] = self.X[:, m - 1 :].lerp(self.X.new_tensor(0.5), 1 - spread)
        generator = torch.Generator().manual_seed(0)
        self.noise = noise
        self.Y = noise * torch.randn(n, m, generator=generator) - problem(self.X)
        self.ref_point = self.Y.new_full((m,), -1.1)
        with threadpool_limits(1, user_api="blas"):
            self._model = pickle.dumps(fit_botorchs_gp(self.X, self.Y, self.bounds))

    def model(self) -> SingleTaskGP:
        return pickle.loads(self._model)

    def front_size(self) -> int:
        front = moocore.filter_dominated(self.Y.numpy(), maximise=True)
        return int(np.all(front > self.ref_point.numpy(), axis=1).sum())

    def criterion(self, method: str, model: SingleTaskGP) -> AcquisitionFunction:
        ref_point = self.ref_point
        Y = self.Y
        method = method.removesuffix(WITH_SCIPY)
        if method == "EHVI":
            return EHVI(model, ref_point, Y=Y)
        if method == "analytic EHVI":
            boxes: Any = FastNondominatedPartitioning(ref_point, Y)
            return ExpectedHypervolumeImprovement(model, ref_point.tolist(), boxes)
        if method == "qLogEHVI on `SlicePartitioning`":
            slices: Any = SlicePartitioning(ref_point, Y)
            return qLogExpectedHypervolumeImprovement(model, ref_point, slices)
        return make_criterion(method, model, ref_point, self.X, Y)

    def propose(self, method: str, model: SingleTaskGP, q: int) -> Tensor:
        acqf = self.criterion(method, model)
        # Without this limit BoTorch's classes exhaust memory at five objectives.
        limit: dict[str, Any] = (
            {"init_batch_limit": 32} if len(self.ref_point) > 3 else {}
        )
        batch, _ = optimize_acqf(
            acqf,
            self.bounds,
            q,
            RESTARTS,
            RAW_SAMPLES,
            options=limit,
            sequential=True,
            gen_candidates=maximiser(method),
        )
        return batch

    @torch.no_grad()
    def worth(self, batch: Tensor) -> float:
        """The exact EHVI of one point; otherwise an estimate from many samples."""
        if self.noise:
            acqf = LogNEHVI(self.model(), self.ref_point, self.X, num_samples=2048)
            return float(acqf(batch).exp())
        if len(batch) == 1:
            return float(EHVI(self.model(), self.ref_point, Y=self.Y)(batch))
        posterior = self.model().posterior(batch)
        count = 8192
        shape = posterior.base_sample_shape
        normals = draw_sobol_normal_samples(
            shape.numel(), count, dtype=batch.dtype, seed=0
        )
        samples = posterior.rsample_from_base_samples(
            torch.Size([count]), normals.view(count, *shape)
        )
        volume = moocore.Hypervolume(ref=self.ref_point.numpy(), maximise=True)
        front = moocore.filter_dominated(self.Y.numpy(), maximise=True)
        volumes = [volume(np.vstack([front, sample])) for sample in samples.numpy()]
        return float(np.mean(volumes) - volume(front))


def time_proposal(case: Case, method: str, q: int, seed: int) -> Timing:
    """The result is the worth of the proposal."""
    if "qLogE" in method or "qLogN" in method:
        compile_botorchs_kernel()
    # Warm up the optimiser too, on a problem of no size.
    small = SingleTaskGP(case.X[:5], case.Y[:5])
    optimize_acqf(
        EHVI(small, case.ref_point, Y=[]), case.bounds, 1, RESTARTS, RAW_SAMPLES
    )
    model = case.model()
    runs = list[float]()
    # Short runs are repeated, so that no first-call cost is in the median.
    while sum(runs) < 1.5:
        torch.manual_seed(seed)
        model.train().eval()  # Drops its caches, as a fit would.
        start = time.perf_counter()
        batch = case.propose(method, model, q)
        runs.append(time.perf_counter() - start)
    return Timing(statistics.median(runs), case.worth(batch))


def time_boxes_in_qehvi(case: Case, method: str) -> Timing:
    """Construction, then value and gradient at ten points."""
    compile_botorchs_kernel()
    model = case.model()
    X = (0.3 + 0.4 * case.X[:10, None]).requires_grad_()

    def call() -> list[float]:
        torch.manual_seed(0)
        values = case.criterion(method, model)(X)
        torch.autograd.grad(values.sum(), X)
        return values.exp().tolist()

    return timed(call)


def report(run: Run) -> Iterator[str]:
    compile_botorchs_kernel()
    peers = ["analytic EHVI", "qLogEHVI", "qLogNEHVI"]
    sliced = "qLogEHVI on `SlicePartitioning`"
    three = Case(3, 200)
    five = Case(5, 100) if run.full else None
    plans = [(three, 1, 1, ["LogEHVI", *peers[:2]])]
    if five is not None:
        plans = [
            (three, 1, 3, ["LogEHVI", "LogEHVI" + WITH_SCIPY, *peers, "LogNEHVI"]),
            (
                Case(3, 200, noise=0.05),
                1,
                3,
                ["LogNEHVI", "LogNEHVI" + WITH_SCIPY, "qLogNEHVI"],
            ),
            (five, 1, 1, ["LogEHVI", "analytic EHVI"]),
            (Case(3, 100), 8, 1, ["LogEHVI", "qLogNEHVI", "LogNEHVI"]),
        ]
    rows = []
    for case, q, seeds, methods in plans:
        runs: dict[str, list] = {method: [] for method in methods}
        for seed, method in itertools.product(range(seeds), runs):
            runs[method].append(
                capped(time_proposal, case, method, q, seed, seconds=300)
            )
        first = median_timing(runs[methods[0]])
        title = f"m = {len(case.ref_point)}, n = {len(case.X)}, q = {q}"
        title += ", noisy" if case.noise else ""
        for method, timings in runs.items():
            timing = median_timing(timings)
            worth = "-"
            if isinstance(timing, Timing):
                worth = f"{statistics.mean(t.result for t in timings):.4f}"
            rows.append([title, method, show(timing), ratio(timing, first), worth])
            title = ""
    yield table(["case", "criterion", "time", "over the first", "EHVI found"], rows)

    rows = []
    for case in filter(None, [three, five]):
        theirs, ours = (
            capped(time_boxes_in_qehvi, case, m) for m in ("qLogEHVI", sliced)
        )
        gap = np.abs(np.subtract(ours.result, theirs.result)).max() / max(theirs.result)
        rows.append(
            [
                str(len(case.ref_point)),
                show(theirs),
                show(ours),
                ratio(theirs, ours),
                f"{gap:.0e}",
            ]
        )
    yield table(
        ["m", "BoTorch's boxes", "`SlicePartitioning`", "ratio", "largest difference"],
        rows,
    )
