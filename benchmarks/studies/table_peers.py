"""BayBE and qLogNEHVI on a table, where they choose among the rows that are left."""

from collections.abc import Callable

import pandas as pd
import torch
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from benchmarks.loops import fit_botorchs_gp, make_criterion
from benchmarks.studies.suite import Task

Function = Callable[[Tensor], Tensor]


def run_baybe(task: Task, f: Function, q: int, seed: int) -> None:
    """With its default recommender, after the same number of random rows."""
    from baybe import Campaign
    from baybe.objectives import ParetoObjective
    from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
    from baybe.searchspace import SearchSpace
    from baybe.settings import Settings
    from baybe.targets import NumericalTarget

    Settings(random_seed=seed).activate()
    parameters = [
        *(
            CategoricalParameter(f"x{j}", tuple(map(str, values)))
            for j, values in task.categories.items()
        ),
        *(
            NumericalDiscreteParameter(f"x{j}", tuple(values))
            for j, values in task.steps.items()
        ),
    ]
    inputs = [f"x{j}" for j in range(task.bounds.shape[1])]
    outputs = [f"y{j}" for j in range(task.num_objectives)]
    campaign = Campaign(
        SearchSpace.from_product(parameters),
        ParetoObjective([NumericalTarget(name, minimize=True) for name in outputs]),
    )
    while (count := len(campaign.measurements)) < task.budget:
        batch = campaign.recommend(q if count else task.num_initial)
        Y = f(torch.tensor(batch[inputs].astype(float).to_numpy()))
        results = pd.DataFrame(Y.numpy(), batch.index, outputs)
        campaign.add_measurements(pd.concat([batch, results], axis=1))


def run_qlognehvi(task: Task, f: Function, q: int, seed: int) -> None:
    """On BoTorch's default GP, with one column per category."""
    torch.manual_seed(seed)
    X = task.rows
    assert X is not None
    parts = [torch.nn.functional.one_hot(X[:, j].long()) for j in task.categories]
    features = torch.cat([X[:, list(task.steps)], *parts], 1)
    bounds = torch.stack(features.aminmax(dim=0))
    rows = torch.randperm(len(X))[: task.num_initial]
    Y = -f(X[rows])
    while len(rows) < task.budget:
        seen = features[rows]
        model = fit_botorchs_gp(seen, Y, bounds)
        acqf = make_criterion("qLogNEHVI", model, -task.ref_point, seen, Y)
        batch, _ = optimize_acqf_discrete(acqf, q, features, 256, X_avoid=seen)
        new = torch.cdist(batch, features, p=1).argmin(1)
        rows = torch.cat([rows, new])
        Y = torch.cat([Y, -f(X[new])])
