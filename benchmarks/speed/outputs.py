"""The cost of targets and of correlated outputs, and of `Campaign` over `Optimizer`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.loops import compile_botorchs_kernel, make_criterion
from benchmarks.runner import Run
from benchmarks.speed.acquisition import Case
from benchmarks.tables import table
from benchmarks.timing import Timing, capped, in_turns, ratio, show, timed
from botorch_ehvi3d import Campaign, LogEHVI, Optimizer, Real


def _time_gradient(acqf: Any, case: Case) -> Timing:
    X = (0.3 + 0.4 * case.X[:10, None]).requires_grad_()
    return Timing(
        timed(lambda: torch.autograd.grad(acqf(X).sum(), X), 0.5).seconds, None
    )


def time_targets(case: Case, has_target: bool) -> Timing:
    ref_point = [0.3 if has_target else -1.1, -1.1, -1.1]
    targets = {0: -0.5} if has_target else None
    return _time_gradient(
        LogEHVI(case.model(), ref_point, Y=case.Y, targets=targets), case
    )


def time_correlated(case: Case, kind: str) -> list[Timing]:
    compile_botorchs_kernel()
    torch.manual_seed(0)
    X = case.X
    Y = case.Y
    model: Any = KroneckerMultiTaskGP(X, Y)
    if kind == "MultiTaskGP":
        tasks = torch.arange(3.0).repeat_interleave(len(X)).unsqueeze(1)
        model = MultiTaskGP(
            torch.cat([X.repeat(3, 1), tasks], 1), Y.T.reshape(-1, 1), -1
        )
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 30}})
    criteria = (
        make_criterion(x, model, case.ref_point, X, Y) for x in ("LogEHVI", "qLogEHVI")
    )
    return [_time_gradient(acqf, case) for acqf in criteria]


def _campaign(**options: Any) -> Campaign:
    return Campaign(
        dict.fromkeys("uvwxyz", Real(0, 1)),
        dict.fromkeys("abc", "max"),
        seed=0,
        **options,
    )


def time_ask(case: Case, by_name: bool) -> Timing:
    trials = pd.DataFrame(
        torch.cat([case.X, case.Y], 1).numpy(), columns=list("uvwxyzabc")
    )

    def ask() -> None:
        if by_name:
            _campaign(trials=trials).ask()
        else:
            optimizer = Optimizer(case.bounds, 3, seed=0)
            optimizer.tell(case.X, case.Y)
            optimizer.ask()

    return timed(ask)


def time_reading(as_text: bool) -> Timing:
    values = np.random.default_rng(0).random((25_000, 9))
    trials = pd.DataFrame(values, columns=list("uvwxyzabc"))
    trials = trials.map(lambda x: f"{x:.5f}".replace(".", ",")) if as_text else trials
    return timed(lambda: _campaign().tell(trials), repeats=2)


def report(run: Run) -> Iterator[str]:
    case = Case(3, 60)
    rounds = 3 if run.full else 1
    plain, aimed = in_turns(time_targets, [(case, False), (case, True)], rounds)
    rows = [
        ["`LogEHVI` with a target", show(aimed), f"{ratio(aimed, plain)} the plain one"]
    ]
    for kind in "MultiTaskGP", "KroneckerMultiTaskGP":
        ours, theirs = capped(time_correlated, case, kind)
        rows.append(
            [
                f"`LogEHVI` on `{kind}`",
                show(ours),
                f"qLogEHVI takes {ratio(theirs, ours)}",
            ]
        )
    plain, named = in_turns(time_ask, [(case, False), (case, True)], rounds)
    rows.append(
        [
            "`Campaign`: build, tell and ask",
            show(named),
            f"{ratio(named, plain)} `Optimizer`'s",
        ]
    )
    numbers, texts = (show(capped(time_reading, x)) for x in (False, True))
    rows.append(
        ["`Campaign.tell`, 25,000 rows", numbers, f"{texts} with decimal commas"]
    )
    yield table(["work", "time", "beside"], rows)
