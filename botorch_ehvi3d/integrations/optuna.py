"""Use the loop from Optuna: as a sampler, or through its `BoTorchSampler`."""

import torch
from torch import Tensor

from botorch_ehvi3d._devices import cpu_by_default
from botorch_ehvi3d._extras import require
from botorch_ehvi3d._inputs import as_bounds
from botorch_ehvi3d.problem.array_arguments import by_position, from_arrays
from botorch_ehvi3d.problem.settings import Settings
from botorch_ehvi3d.propose.batch import Request, propose
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable
from botorch_ehvi3d.trials.tensors import as_rows

require("optuna", extra="optuna")
require("optuna_integration", extra="optuna")

from botorch_ehvi3d.integrations._optuna_sampler import EHVISampler  # noqa: E402

__all__ = ["EHVISampler", "candidates_func"]


@cpu_by_default
def candidates_func(
    train_x: Tensor,
    train_obj: Tensor,
    train_con: Tensor | None,
    bounds: Tensor,
    pending_x: Tensor | None,
    *,
    strategy: str = "auto",
    noisy: bool | None = None,
) -> Tensor:
    """Propose the next trial as `Optimizer` would; returns `1 x d`.

    The sampler supplies the positional arguments: objectives turned to maximisation,
    constraints that hold at 0 or below, and the running trials. Trials with a value
    that is not finite count as failed. Set `strategy` and `noisy`, which are those of
    `Optimizer`, with `functools.partial`.

    Example:
        >>> sampler = BoTorchSampler(
        ...     candidates_func=candidates_func, consider_running_trials=True
        ... )
    """
    m = train_obj.shape[-1]
    Y = train_obj if train_con is None else torch.cat([train_obj, train_con], dim=-1)
    problem = from_arrays(
        as_bounds(bounds, "bounds", strict=False),
        m,
        constraints=dict.fromkeys(range(m, Y.shape[-1]), (None, 0.0)),
        noisy=noisy,
    )
    # The sampler seeds torch's generator around this call.
    settings = Settings.checked(
        problem, int(torch.randint(2**31, ())), 0, strategy=strategy
    )
    table = TrialTable(problem)
    for row in as_rows(train_x, Y, partial=False, Y_var=None):
        table.add(row.values)
    for x in [] if pending_x is None else pending_x.tolist():
        table.add(by_position("x", x))
    request = Request(1, problem.space, may_repeat=bool(noisy))
    return propose(History(table, settings), request).X.to(bounds)
