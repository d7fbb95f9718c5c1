"""A program for each framework, as its own users would write it.

None mentions botorch_ehvi3d. Each takes results in the unit cube, with all objectives
minimised, and recommends `q` points with the framework's default model and criterion.
A `limit` is an upper one on the last column of `Y`, which is then no objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray


class Results(NamedTuple):
    """`n x d` inputs and `n x o` outputs, and the objectives' reference point."""

    X: NDArray
    Y: NDArray
    ref_point: list[float]
    limit: float | None = None

    @property
    def inputs(self) -> list[str]:
        return [f"x{i}" for i in range(self.X.shape[1])]

    @property
    def outputs(self) -> list[str]:
        return [f"y{j}" for j in range(self.Y.shape[1])]

    @property
    def objectives(self) -> dict[str, float]:
        """With their reference values."""
        return dict(zip(self.outputs, self.ref_point, strict=False))

    def as_frame(self) -> pd.DataFrame:
        columns = self.inputs + self.outputs
        return pd.DataFrame(np.hstack([self.X, self.Y]), columns=columns)


def in_bofire(results: Results, q: int, seed: int) -> NDArray:
    from bofire.data_models.domain.api import Domain
    from bofire.data_models.features.api import ContinuousInput, ContinuousOutput
    from bofire.data_models.objectives.api import (
        MinimizeObjective,
        MinimizeSigmoidObjective,
    )
    from bofire.data_models.strategies.api import MoboStrategy
    from bofire.strategies.api import map as as_strategy

    inputs = [ContinuousInput(key=name, bounds=[0, 1]) for name in results.inputs]
    outputs = [
        ContinuousOutput(key=name, objective=MinimizeObjective())
        for name in results.objectives
    ]
    if results.limit is not None:
        soft = MinimizeSigmoidObjective(tp=results.limit, steepness=50)
        outputs.append(ContinuousOutput(key=results.outputs[-1], objective=soft))
    domain = Domain.from_lists(inputs=inputs, outputs=outputs)
    settings = MoboStrategy(domain=domain, ref_point=results.objectives, seed=seed)
    strategy: Any = as_strategy(settings)
    strategy.tell(results.as_frame())
    return strategy.ask(q)[results.inputs].to_numpy()


def in_baybe(results: Results, q: int, seed: int) -> NDArray:
    """BayBE has no limits on outputs, and infers its reference point."""
    from baybe import Campaign
    from baybe.objectives import ParetoObjective
    from baybe.parameters import NumericalContinuousParameter
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    inputs = [NumericalContinuousParameter(name, (0, 1)) for name in results.inputs]
    targets = [NumericalTarget(name, minimize=True) for name in results.objectives]
    campaign = Campaign(SearchSpace.from_product(inputs), ParetoObjective(targets))
    campaign.add_measurements(results.as_frame())
    return campaign.recommend(batch_size=q)[results.inputs].to_numpy()


def in_xopt(results: Results, q: int, seed: int) -> NDArray:
    from xopt import VOCS
    from xopt.generators.bayesian import MOBOGenerator

    limits: Any = {}
    if results.limit is not None:
        limits[results.outputs[-1]] = ["LESS_THAN", results.limit]
    settings: Any = {
        "variables": {name: [0, 1] for name in results.inputs},
        "objectives": dict.fromkeys(results.objectives, "MINIMIZE"),
        "constraints": limits,
    }
    generator = MOBOGenerator(vocs=VOCS(**settings), reference_point=results.objectives)
    generator.add_data(results.as_frame())
    return pd.DataFrame(generator.generate(q))[results.inputs].to_numpy()


def in_ax(results: Results, q: int, seed: int) -> NDArray:
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    client = Client(random_seed=seed)
    client.configure_experiment(
        [RangeParameterConfig(name, (0, 1), "float") for name in results.inputs]
    )
    limits = [f"{name} <= {worst}" for name, worst in results.objectives.items()]
    if results.limit is not None:
        limits.append(f"{results.outputs[-1]} <= {results.limit}")
    goals = ", ".join(f"-{name}" for name in results.objectives)
    client.configure_optimization(goals, limits)
    client.configure_generation_strategy(initialize_with_center=False)
    for x, y in zip(results.X.tolist(), results.Y.tolist(), strict=True):
        index = client.attach_trial(dict(zip(results.inputs, x, strict=True)))
        client.complete_trial(index, dict(zip(results.outputs, y, strict=True)))
    trials = client.get_next_trials(max_trials=q)
    return pd.DataFrame(list(trials.values()))[results.inputs].to_numpy()


PROGRAMS: dict[str, Callable[[Results, int, int], NDArray]] = {
    "BoFire": in_bofire,
    "BayBE": in_baybe,
    "Xopt": in_xopt,
    "Ax": in_ax,
}
