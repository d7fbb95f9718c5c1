import copy
import warnings
from functools import cache

import pytest
import torch
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.models import (
    KroneckerMultiTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
)
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    Normalize,
    Standardize,
)
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_ehvi3d import (
    EHVI,
    TEHVI,
    LogEHVI,
    Optimizer,
    PoI,
    decompose,
    functional,
    qAEHVI,
    qLogAEHVI,
    qLogPolarEHVI,
    select_batch,
)
from botorch_ehvi3d.model.fitting import fit_model
from botorch_ehvi3d.model.results import Results
from botorch_ehvi3d.propose.reference import Window
from botorch_ehvi3d.propose.scorers import Scorers
from tests.helpers import BOUNDS, bumps, rand, tensor, value_and_gradient

REF = [-1.0] * 3
FACTORS = {
    "kronecker": [[0.6, 0.1, 0], [-0.4, 0.3, 0], [0.3, 0.2, 0.2]],
    "multi-task": [[0.6, 0.1, 0.1], [0.5, 0.3, 0.1], [0.3, 0.2, 0.4]],
}
kinds = pytest.mark.parametrize("kind", FACTORS)


@cache
def correlated(kind):
    torch.manual_seed(0)
    X = rand(10, 3)
    Y = bumps(X)
    if kind == "kronecker":
        transforms = {
            "input_transform": Normalize(3),
            "outcome_transform": Standardize(3),
        }
        model = KroneckerMultiTaskGP(X, Y, **transforms)
        tasks, kernel = (
            model.covar_module.task_covar_module,
            model.covar_module.data_covar_module,
        )
    else:
        column = torch.arange(3.0).repeat_interleave(len(X)).unsqueeze(1)
        model = MultiTaskGP(
            torch.cat([X.repeat(3, 1), column], 1), Y.T.reshape(-1, 1), -1
        )
        kernel, tasks = model.covar_module.kernels
    tasks.initialize(covar_factor=tensor(FACTORS[kind]), var=tensor([0.05] * 3))
    kernel.lengthscale = 0.4
    return model.eval(), X, Y


def draws_at(model, x):
    posterior = (
        GPyTorchModel.posterior(model, x) if is_kronecker(model) else model.posterior(x)
    )
    return SobolQMCNormalSampler(torch.Size([2**14]), seed=0)(posterior)[:, 0].detach()


def is_kronecker(model):
    return isinstance(model, KroneckerMultiTaskGP)


def by_sampling(model, x, Y, ref_point, m=3):
    """EHVI and PoI from draws of the outputs, in which a third may be a constraint."""
    draws, boxes = draws_at(model, x), decompose(Y, ref_point)
    sides = draws[:, None, :m].minimum(boxes.upper) - boxes.lower
    gains = sides.clamp_min(0).prod(2).sum(1) * (draws[:, m:] <= 0).all(1)
    return gains.mean().item(), (gains > 0).double().mean().item()


@kinds
def test_one_point_near_the_front_is_right(kind):
    (model, _, Y), X = correlated(kind), rand(100, 1, 3)
    values, chances = EHVI(model, REF, Y=Y)(X), PoI(model, REF, Y=Y)(X)
    limited = EHVI(model, REF[:2], Y=Y, constraints={2: (None, 0)})(X)
    for i in values.topk(30).indices[::12]:
        expected = by_sampling(model, X[i], Y, REF)
        assert (values[i].item(), chances[i].item()) == pytest.approx(
            expected, rel=0.02
        )
    for i in limited.topk(12).indices[::8]:
        expected = by_sampling(model, X[i], Y[Y[:, 2] <= 0, :2], REF[:2], m=2)[0]
        assert limited[i].item() == pytest.approx(expected, rel=0.02)


@kinds
@pytest.mark.parametrize("cls", [LogEHVI, qLogPolarEHVI, qLogAEHVI])
def test_the_log_has_a_slope_in_the_tails(kind, cls):
    model, _, Y = correlated(kind)
    logs, slopes = value_and_gradient(cls(model, [3.0] * 3, Y=Y), rand(6, 1, 3))
    assert logs.isfinite().all() and (logs < -20).all()
    assert slopes.isfinite().all() and slopes.flatten(1).any(1).all()


def test_a_correlated_model_within_a_list():
    (model, X, Y), probes = correlated("kronecker"), rand(20, 1, 3)
    joined = ModelList(SingleTaskGP(X, Y[:, :1]), model)
    values = EHVI(joined, REF, Y=Y, objective_indices=[1, 2, 3])(probes)
    alone = EHVI(model, REF, Y=Y)(probes)
    assert_close(values, alone, rtol=0, atol=0.02 * alone.max().item())


def test_a_log_within_a_list_keeps_its_members_correlation():
    (model, _, Y), x = copy.deepcopy(correlated("multi-task")), rand(6, 1, 3)
    model.outcome_transform = Log().eval()
    listed, alone = (EHVI(m, [0] * 3, Y=Y.exp()) for m in (ModelListGP(model), model))
    assert_close(listed(x), alone(x))


def test_directions_need_no_formula_for_the_moments():
    X, x = rand(8, 3), rand(6, 1, 3)
    Y = bumps(X, 2) + 3
    chain = ChainedOutcomeTransform(a=Log(), b=Bilog(), c=Standardize(2))
    model = SingleTaskGP(X, Y, outcome_transform=chain)
    true = EHVI(model, [1, 1], Y=Y)(x)
    found = qLogPolarEHVI(model, [1, 1], Y=Y)(x).exp()
    assert_close(found, true, rtol=0.1, atol=0.01 * true.max().item())


def opposed(X, Y):
    """Far from the data, either output is high only if the other is low."""
    model = KroneckerMultiTaskGP(X, Y).eval()
    tasks = model.covar_module.task_covar_module
    tasks.initialize(covar_factor=tensor([[1, 0], [-1, 0]]), var=tensor([1e-4] * 2))
    model.covar_module.data_covar_module.lengthscale = 0.05
    return model


@pytest.mark.parametrize("cls", [EHVI, PoI, qAEHVI, qLogPolarEHVI])
@pytest.mark.parametrize("q", [1, 3])
def test_no_class_takes_opposed_outputs_for_independent_ones(cls, q):
    X = rand(4, 2)
    Y = X[:, :1] * tensor([0.1, -0.1])
    model, x = opposed(X, Y), 2 + rand(q, 2)
    independent = model.posterior(x[:1])
    moments = independent.mean, independent.variance.sqrt()
    assert functional.ehvi(*moments, decompose(Y, [0.6, 0.6])) > 1e-2
    value = cls(model, [0.6, 0.6], Y=Y)(x)
    assert (value.exp() if cls is qLogPolarEHVI else value) < 1e-5


@kinds
def test_directions_estimate_the_ehvi_of_correlated_outputs(kind):
    (model, _, Y), X = correlated(kind), rand(12, 1, 3)
    acqf, true = qLogPolarEHVI(model, REF, Y=Y), EHVI(model, REF, Y=Y)(X)
    assert_close(acqf(X).exp(), true, rtol=0.1, atol=0.01 * true.max().item())
    assert select_batch(acqf, X[:, 0], 3)[0] == true.argmax()
    acqf.set_X_pending(X[true.argmax()])
    assert acqf(X).exp()[true.argmax()] < 1e-5 * true.max()


def test_what_cannot_be_sampled_is_refused():
    model, _, Y = correlated("kronecker")
    with pytest.raises(UnsupportedError, match=r"correlated.*Leave the bounds out"):
        TEHVI(model, REF, Y=Y, objective_bounds=[REF, [1] * 3])
    with pytest.raises(ValueError, match="sequential=True"):
        LogEHVI(model, REF, Y=Y)(rand(17, 3))


@pytest.mark.parametrize("scorer", [Scorers.by_boxes, Scorers.by_directions])
def test_the_loop_samples_a_factorys_correlated_outputs(scorer):
    X = rand(4, 2)
    Y = X[:, :1] * tensor([0.1, -0.1])
    problem = Optimizer([[0, 0], [4, 4]], 2)._engine.history.problem
    model = fit_model(Results(problem, X, Y, Y * torch.nan, X[:0]), opposed)
    window = Window(tensor([0.1, 0.1]), tensor([1.0, 1.0]))
    value = scorer(Scorers(model, window, 0), X[:0])
    assert value(tensor([[3.0, 3.0]])).exp() < 1e-5


@pytest.mark.parametrize("q", [2, 20])
def test_the_loop_proposes_any_batch_from_correlated_outputs(q):
    X = rand(8, 3)
    optimizer = Optimizer(BOUNDS, 2, model_factory=KroneckerMultiTaskGP, seed=0)
    optimizer.tell(X, bumps(X, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", BotorchWarning)
        assert len(optimizer.ask(q).unique(dim=0)) == q
