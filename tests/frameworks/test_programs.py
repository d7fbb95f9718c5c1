"""The real packages under `patch_botorch`. Each program has a process of its own."""

import pytest

from tests.helpers import run_python

IMPORTS = {
    "BoFire": "import bofire.strategies.api",
    "BayBE": "import baybe.acquisition._builder",
    "Xopt": "import xopt.generators.bayesian",
    "Ax": "import ax.api.client",
}
SETUP = """
import numpy as np, pandas as pd, torch
from botorch.acquisition.multi_objective import logei
from benchmarks.frameworks import PROGRAMS, Results
from botorch_ehvi3d import patch_botorch, qLogNEHVI

# Compiling BoTorch's C++ kernel takes a minute.
logei._load_attempted = True
used, forward = [], qLogNEHVI.forward
qLogNEHVI.forward = lambda acqf, X: used.append(acqf) or forward(acqf, X)

def assert_ran_on_ours(is_exact=True):
    assert used and used[-1].uses_fast_posterior and used[-1].is_exact == is_exact
    used.clear()

# The Pareto set is b = 0.5, from a = 0.2 to 0.8. The limit allows a up to 0.5.
torch.manual_seed(0)
X = np.random.default_rng(0).random((20, 2))
a, b = X.T
Y = np.stack([(a - 0.2) ** 2 + (b - 0.5) ** 2, (a - 0.8) ** 2 + (b - 0.5) ** 2, a], 1)
free, limited = Results(X, Y[:, :2], [0.4, 0.4]), Results(X, Y, [0.4, 0.4], 0.5)
"""


@pytest.mark.parametrize("name", IMPORTS)
@pytest.mark.parametrize("is_imported_first", [False, True])
def test_a_program_runs_on_ours_within_the_block_only(name, is_imported_first):
    # Xopt climbs a joint batch from unfiltered random starts. That can leave one of
    # its points astray, under BoTorch's criterion too.
    q = 1 if name == "Xopt" else 3
    script = f"""
{IMPORTS[name] if is_imported_first else ""}
with patch_botorch():
    batch = PROGRAMS["{name}"](free, {q}, 0)
    assert_ran_on_ours()
    assert abs(batch[:, 1] - 0.5).max() < 0.1, batch
    assert (np.diff(np.sort(batch[:, 0])) > 0.03).all(), batch
    if "{name}" != "BayBE":
        assert PROGRAMS["{name}"](limited, min({q}, 2), 0)[:, 0].max() < 0.52
        assert_ran_on_ours()
PROGRAMS["{name}"](free, 1, 0)
assert not used
"""
    run_python("-c", SETUP + script)


def test_bofire_with_categories_a_target_and_pending_points():
    script = """
patch_botorch()
from bofire.data_models.domain.api import Domain
from bofire.data_models.features import api as features
from bofire.data_models.objectives import api as goals
from bofire.data_models.strategies.api import MoboStrategy
from bofire.strategies.api import map as as_strategy

inputs = [features.ContinuousInput(key=x, bounds=[0, 1]) for x in free.inputs]
inputs.append(features.CategoricalInput(key="c", categories=list("uvw")))
table = free.as_frame().assign(c=list("uvwu") * 5)
near = goals.CloseToTargetObjective(target_value=0.1, exponent=2)
for goal in goals.MinimizeObjective(), near:
    outputs = [
        features.ContinuousOutput(key="y0", objective=goals.MinimizeObjective()),
        features.ContinuousOutput(key="y1", objective=goal),
    ]
    domain = Domain.from_lists(inputs=inputs, outputs=outputs)
    strategy = as_strategy(MoboStrategy(domain=domain, seed=0))
    strategy.tell(table)
    strategy.set_candidates(strategy.ask(1)[[*free.inputs, "c"]])
    assert len(strategy.ask(2)) == 2
    assert np.isfinite(strategy.calc_acquisition(table[[*free.inputs, "c"]])).all()
    assert_ran_on_ours(is_exact=goal is not near)
"""
    run_python("-c", SETUP + script)


def test_baybe_on_a_grid_with_a_target_and_pending_points():
    script = """
patch_botorch()
from baybe import Campaign, parameters
from baybe.objectives import ParetoObjective
from baybe.searchspace import SearchSpace
from baybe.targets import NumericalTarget

levels = np.linspace(0, 1, 11).round(1)
inputs = [parameters.NumericalDiscreteParameter(x, levels) for x in free.inputs]
inputs.append(parameters.CategoricalParameter("c", list("uvw")))
table = free.as_frame().round({"x0": 1, "x1": 1}).assign(c=list("uvwu") * 5)
near = NumericalTarget.match_absolute("y1", match_value=0.1)
for goal in NumericalTarget("y1", minimize=True), near:
    objective = ParetoObjective([NumericalTarget("y0", minimize=True), goal])
    campaign = Campaign(SearchSpace.from_product(inputs), objective)
    campaign.add_measurements(table)
    first = campaign.recommend(2)
    assert len(campaign.recommend(2, pending_experiments=first)) == 2
    assert np.isfinite(campaign.acquisition_values(first)).all()
    assert_ran_on_ours(is_exact=goal is not near)
"""
    run_python("-c", SETUP + script)


def test_xopts_own_subclass_keeps_botorchs_internals():
    script = """
patch_botorch()
from botorch.models import SingleTaskGP
from xopt.generators.bayesian.custom_botorch.multi_fidelity import NMOMF

X = torch.from_numpy(X)
acqf = NMOMF(SingleTaskGP(X, torch.from_numpy(-free.Y)), [-1, -1], X)
assert acqf(torch.full((1, 1, 2), 0.5, dtype=X.dtype)) > 0
"""
    run_python("-c", SETUP + script)
