"""Joint batches beside BoTorch's, on a GP fitted to three-objective DTLZ2."""

import resource
import statistics
import time
from collections.abc import Iterator

import torch
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.loops import PEERS, compile_botorchs_kernel
from benchmarks.runner import Run
from benchmarks.speed.acquisition import RAW_SAMPLES, RESTARTS, Case, maximiser
from benchmarks.tables import table
from benchmarks.timing import Timing, capped, in_turns, ratio, show, timed

# DTLZ2 has a front of about 30 among this many Sobol points.
_NUM_OBSERVED = 160


def _near_the_front(case: Case, q: int) -> Tensor:
    generator = torch.Generator().manual_seed(q)
    X = torch.rand(10, q, case.X.shape[1], generator=generator, dtype=torch.float64)
    X[..., 2:] = 0.3 + 0.4 * X[..., 2:]
    return X


def time_call(case: Case, method: str, q: int) -> Timing:
    if method in PEERS:
        compile_botorchs_kernel()
    acqf = case.criterion(method, case.model())
    X = _near_the_front(case, q).requires_grad_()
    seconds = timed(lambda: torch.autograd.grad(acqf(X).sum(), X), repeats=1).seconds
    return Timing(seconds, None)


def time_search(case: Case, method: str, q: int, seed: int) -> Timing:
    """The result is the batch's worth, and the process's peak memory in GB."""
    if method in PEERS:
        compile_botorchs_kernel()
    optimize_acqf(case.criterion("LogEHVI", case.model()), case.bounds, 2, 2, 16)
    model = case.model()
    limit = 32 if method in PEERS else RAW_SAMPLES
    torch.manual_seed(seed)
    start = time.perf_counter()
    batch, _ = optimize_acqf(
        case.criterion(method, model),
        case.bounds,
        q,
        RESTARTS,
        RAW_SAMPLES,
        options={"maxiter": 200, "init_batch_limit": limit},
        retry_on_optimization_warning=False,
        gen_candidates=maximiser(method),
    )
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return Timing(seconds, (case.worth(batch), peak))


def report(run: Run) -> Iterator[str]:
    compile_botorchs_kernel()
    case = Case(3, _NUM_OBSERVED)
    rows = []
    for q in (2, 4, 6) if run.full else (2,):
        ours, theirs = in_turns(
            time_call, [(case, m, q) for m in ("LogEHVI", "qLogEHVI")]
        )
        rows.append([str(q), show(ours), show(theirs), ratio(theirs, ours)])
    yield table(
        [f"q, front of {case.front_size()}", "LogEHVI", "qLogEHVI", "ratio"], rows
    )
    if not run.full:
        return

    rows = []
    for method, peer in zip(("LogEHVI", "LogNEHVI"), PEERS, strict=True):
        theirs = capped(time_search, case, peer, 4, 0, seconds=400)
        runs = [capped(time_search, case, method, 4, seed) for seed in range(3)]
        ours = Timing(statistics.median(one.seconds for one in runs), None)
        worth = "-"
        if isinstance(theirs, Timing):
            worth = f"{min(one.result[0] for one in runs) / theirs.result[0]:.3f}"
        times = show(ours), show(theirs), ratio(theirs, ours)
        rows.append([f"{method} / {peer}", *times, worth])
    yield table(["q = 4", "ours", "BoTorch", "ratio", "our worst batch / theirs"], rows)
    large = capped(time_search, case, "LogEHVI", 32, 0, seconds=600, fresh=True)
    yield f"Joint q = 32 takes {show(large)} and {large.result[1]:.2f} GB in all.\n"
