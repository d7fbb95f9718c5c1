"""`qLogEHVI` and `qLogNEHVI` give what BoTorch's unsmoothed classes approach."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
    logei,
    qExpectedHypervolumeImprovement,
    qNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.multi_objective.multi_output_risk_measures import (
    IndependentCVaR,
    MultiOutputExpectation,
    MVaR,
)
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import (
    HigherOrderGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Bilog, Standardize
from botorch.models.transforms.input import InputPerturbation
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.torch import TorchPosterior
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, LogEHVI, LogNEHVI, qLogEHVI, qLogNEHVI, qNEHVI
from tests.helpers import bumps, fitted, hypervolume, rand, tensor, value_and_gradient

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.NumericsWarning",
    "ignore::botorch.exceptions.InputDataWarning",
    "ignore:A not p.d.",
    "ignore:Sparse invariant",
)

REF, FIRST_TWO = tensor([-1.0, -1.0]), IdentityMCMultiOutputObjective([0, 1])


def generic(function):
    return GenericMCMultiOutputObjective(lambda Z, X=None: function(Z, X))


def composite(Z, X):
    return torch.stack([Z[..., 0] - Z[..., 2] ** 2, Z[..., 1].sin()], -1)


def capped(Z):
    return Z.clamp_max(40)


def plain():
    return fitted(3, 10, 0.05)


def bilog():
    _, X, Y = plain()
    members = [SingleTaskGP(X, y) for y in Y[:, :2].split(1, 1)]
    last = SingleTaskGP(X, Y[:, 2:], outcome_transform=Bilog())
    return ModelListGP(*members, last), X, Y


def correlated():
    _, X, Y = plain()
    tasks = torch.arange(3.0).repeat_interleave(len(X)).unsqueeze(1)
    rows = torch.cat([X.repeat(3, 1), tasks], 1)
    return MultiTaskGP(rows, Y.T.reshape(-1, 1), -1), X, Y


def perturbed():
    _, X, Y = plain()
    spread = InputPerturbation(0.1 * rand(4, 3) - 0.05)
    return SingleTaskGP(X, Y[:, :2], input_transform=spread), X, Y[:, :2]


def multi_fidelity():
    _, X, Y = plain()
    return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[2]), X, Y


# Each has a model, an objective, constraints, and whether its route is exact.
SETUPS = {
    "identity": (plain, FIRST_TWO, None, True),
    "weighted": (
        plain,
        WeightedMCMultiOutputObjective(tensor([2.0, -0.5]), [2, 0]),
        [lambda Z: 0.5 * (-0.2 - Z[..., 1])],
        True,
    ),
    "limited objective": (plain, FIRST_TWO, [lambda Z: Z[..., 0] - 0.7], True),
    "multi-fidelity": (multi_fidelity, FIRST_TWO, None, True),
    "composite": (plain, generic(composite), None, False),
    "reads X": (plain, generic(lambda Z, X: Z[..., :2] - X[..., :2] / 3), None, False),
    "joint limit": (plain, FIRST_TWO, [lambda Z: Z[..., 0] * Z[..., 2] - 0.1], False),
    "bilog": (bilog, FIRST_TWO, [lambda Z: -Z[..., 2]], False),
    "correlated": (correlated, FIRST_TWO, None, False),
    "robust mean": (perturbed, MultiOutputExpectation(4), None, False),
    "CVaR": (perturbed, IndependentCVaR(0.5, 4), None, False),
}


def sampled_gains(model, objective, constraints, known, anchors, batch, count=6000):
    """Each joint draw's gain in hypervolume, with no code of BoTorch's criteria."""
    X = torch.cat([anchors, batch])
    with torch.no_grad():
        draws = model.posterior(X).rsample(torch.Size([count]))
    Y = objective(draws, X=X)
    for constraint in constraints or ():
        Y = Y.where(constraint(draws).unsqueeze(-1) <= 0, REF)
    Y = torch.cat([known.expand(count, -1, -1), Y], 1).maximum(REF)

    def areas(Y):
        order = Y[..., :1].argsort(1, descending=True)
        u, v = (Y - REF).take_along_dim(order, 1).unbind(2)
        return (u * v.cummax(1).values.diff(prepend=0 * v[:, :1])).sum(1)

    return areas(Y) - areas(Y[:, : -len(batch)])


def assert_near(value, gains):
    error = gains.std() / len(gains) ** 0.5
    assert gains.mean() > 10 * error
    assert abs(value.exp() - gains.mean()) < 3 * error + 0.02 * gains.mean()


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize("is_noisy", [False, True])
def test_the_values_are_those_of_joint_draws(name, is_noisy):
    make, objective, constraints, is_exact = SETUPS[name]
    (model, X, _), front = make(), tensor([[0.5, -0.4], [-0.3, 0.2]])
    front, baseline = (front[:0], X[:5]) if is_noisy else (front, X[:0])
    options = SobolQMCNormalSampler(torch.Size([1024]), 0), objective, constraints
    if is_noisy:
        acqf = qLogNEHVI(model, REF, baseline, *options)
    else:
        acqf = qLogEHVI(model, REF, FastNondominatedPartitioning(REF, front), *options)
    assert acqf.is_exact == is_exact
    points = rand(24, 3)
    points = points[acqf(points[:, None]).topk(4).indices]
    problem = model, objective, constraints, front
    for batch in points[:1], points[:3]:
        assert_near(acqf(batch), sampled_gains(*problem, baseline, batch))
    acqf.set_X_pending(points[3:])
    for batch in points[:1], points[:2]:
        if is_noisy:
            gains = sampled_gains(*problem, torch.cat([baseline, points[3:]]), batch)
        else:
            gains = sampled_gains(*problem, baseline, torch.cat([points[3:], batch]))
        assert_near(acqf(batch), gains)


@pytest.mark.parametrize("name", ["weighted", "composite", "joint limit", "CVaR"])
@pytest.mark.parametrize("kind", ["known", "noisy"])
@pytest.mark.parametrize("num_pending", [0, 1])
def test_the_defaults_err_no_more_than_botorchs(name, kind, num_pending):
    make, objective, constraints, _ = SETUPS[name]
    model, X, _ = make()
    options = {"objective": objective, "constraints": constraints}
    options["X_pending"] = rand(1, 3) if num_pending else None
    if kind == "known":
        data = FastNondominatedPartitioning(REF, tensor([[0.5, -0.4], [-0.3, 0.2]]))
        ours, theirs = qLogEHVI, logei.qLogExpectedHypervolumeImprovement
        unsmoothed = qExpectedHypervolumeImprovement
    else:
        data = X[:4]
        ours, theirs = qLogNEHVI, logei.qLogNoisyExpectedHypervolumeImprovement
        unsmoothed = qNoisyExpectedHypervolumeImprovement
    sampler = SobolQMCNormalSampler(torch.Size([4096]), 0)
    truth = unsmoothed(model, REF, data, sampler, eta=1e-9, **options)
    default = ours(model, REF, data, **options)
    peers = [theirs(model, REF, data, **options) for _ in range(3)]
    with torch.no_grad():
        batches = [rand(10, q, 3) for q in (1, 2)]
        true = torch.cat([truth(x) for x in batches])
        found = [torch.cat([f(x).exp() for x in batches]) for f in (default, *peers)]
    errors = (torch.stack(found) - true).square().mean(1)
    assert errors[0] <= errors[1:].mean()


@pytest.mark.parametrize("name", ["identity", "composite"])
@pytest.mark.parametrize(
    "option", [{"incremental_nehvi": False}, {"cache_pending": False}, {"max_iep": 1}]
)
def test_the_value_may_include_the_pending_points(name, option):
    (model, X, _), objective = plain(), SETUPS[name][1]
    x = tensor([[0.3, 0.2, 0.5], [0.7, 0.3, 0.4]])
    acqf = qLogNEHVI(model, REF, X[:3], None, objective, **option)
    acqf.set_X_pending(x[1:])
    assert_near(acqf(x[:1]), sampled_gains(model, objective, None, X[:0, :2], X[:3], x))


@pytest.mark.parametrize(
    "function",
    [
        lambda Z, X: Z[..., :2].clamp_max(1e6),
        lambda Z, X: Z[..., :2] + 0 * X[..., :2],
        lambda Z, X: Z[..., :2] - Z[..., :2].mean(0),
        lambda Z, X: Z[..., :2] if Z.max() < 1e6 else -Z[..., :2],
        lambda Z, X: Z[..., :2] + Z[..., 1:],
        lambda Z, X: Z[..., [0, 0]],
        lambda Z, X: Z[..., :2] - (0.1 if Z.shape[-2] > 3 else 0),
        lambda Z, X: Z[..., :2] - (0.1 if X.shape[-2] == 2 else 0),
        lambda Z, X: Z[..., :2] + Z[..., :2].sum(-2, keepdim=True),
        lambda Z, X: torch.vmap(capped)(Z)[..., :2],
        lambda Z, X: Z[..., :2] + torch.vmap(capped)(Z)[..., :2],
        lambda Z, X: Z[..., :2] - torch.vmap(capped)(-Z)[..., :2],
        lambda Z, X: Z[..., :2] + torch.jit.trace(capped, rand(2))(Z)[..., :2],
        lambda Z, X: Z[..., :2] + torch.Tensor(Z)[..., :2].clamp_max(40),
        lambda Z, X: Z[..., :2] + torch.vmap(torch.relu)(X.data - 2)[..., :2],
    ],
)
def test_what_only_looks_like_a_line_is_sampled(function):
    model, X, _ = plain()
    assert not qLogNEHVI(model, REF, X, objective=generic(function)).is_exact


def test_the_exact_route_is_that_of_the_released_class():
    (model, X, _), x = plain(), rand(5, 2, 3)
    line = generic(lambda Z, X: torch.stack([3 * Z[..., 0] + 1, -Z[..., 1] / 2], -1))
    ours = qLogNEHVI(model, [-2, -0.5], X, None, line, [lambda Z: Z[..., 2] - 0.5])
    options = {"maximize": [True, False], "constraints": {2: (None, 0.5)}}
    assert_close(ours(x), LogNEHVI(model, [-1, 1], X, **options)(x) + tensor(1.5).log())


@pytest.mark.parametrize("q", [1, 3])
def test_the_sampled_log_has_a_slope_far_out_and_no_unit(q, form):
    (model, X, _), x = plain(), rand(6, q, 3)

    def score(unit, ref_point):
        objective = generic(lambda Z, X: unit * composite(Z, X))
        limits = [lambda Z: unit * (Z[..., 0] * Z[..., 2] - 0.1)]
        acqf = qLogNEHVI(model, unit * ref_point, X, None, objective, limits)
        return value_and_gradient(acqf, x)

    for ref_point in REF, REF + 4:
        (values, slopes), small = score(1.0, ref_point), score(1e-9, ref_point)
        assert_close(small[0], values + 2 * tensor(1e-9).log())
        assert_close(small[1], slopes, rtol=1e-4, atol=1e-6)
        assert values.isfinite().all()
        assert (slopes.flatten(1).abs().amax(1) > 1e-2).all()


@pytest.mark.parametrize("q", [1, 4])
def test_the_kernel_agrees_with_plain_torch(q, monkeypatch):
    (model, X, _), x = plain(), rand(5, q, 3)
    acqf = qLogNEHVI(model, REF, X, None, generic(composite), [lambda Z: -Z.prod(-1)])
    compiled = value_and_gradient(acqf, x)
    monkeypatch.setenv("BOTORCH_EHVI3D_COMPILE", "0")
    assert_close(value_and_gradient(acqf, x), compiled)


@pytest.mark.parametrize("penalty", [-1e3, -1e10, -torch.inf, torch.nan])
def test_the_depth_of_a_penalty_changes_nothing(penalty):
    (model, X, _), x = plain(), rand(30, 1, 3)

    def score(value):
        objective = generic(lambda Z, X: Z[..., :2].where(Z[..., 2:] < 0, value))
        return value_and_gradient(qLogNEHVI(model, REF, X, None, objective), x)

    values, slopes = score(penalty)
    assert_close(values.exp(), score(-1.0)[0].exp(), rtol=0, atol=1e-5)
    assert values.isfinite().all()
    assert slopes.isfinite().all()


def test_a_point_may_give_a_set_of_outcomes():
    (model, X, _), objective, x = perturbed(), MVaR(4, 0.5), tensor([[0.5, 0.3, 0.5]])
    sampler = SobolQMCNormalSampler(torch.Size([256]), 0)
    truth = qNoisyExpectedHypervolumeImprovement(model, REF, X[:3], sampler, objective)
    value = qLogNEHVI(model, REF, X[:3], sampler, objective)(x).exp()
    assert_close(value, truth(x), rtol=0.05, atol=0)


def test_array_outputs_and_batched_models_are_sampled():
    (_, X, Y), bent = plain(), generic(lambda Z, X: Z[..., :2].sin())
    x, sampler = rand(3, 1, 3), SobolQMCNormalSampler(torch.Size([512]), 0)
    arrays = HigherOrderGP(X, torch.stack([Y, Y / 2], 1)).eval()
    members = SingleTaskGP(X.expand(2, -1, -1), torch.stack([Y, Y / 2])).eval()
    for model, objective, points in (
        (arrays, generic(lambda Z, X: Z.mean(-2)[..., :2]), x),
        (members, bent, x[:, None]),
    ):
        options = {"sampler": copy.deepcopy(sampler), "objective": objective}
        value = qLogNEHVI(model, REF, X[:3], **options)(points).exp()
        truth = qNoisyExpectedHypervolumeImprovement(
            model, REF, X[:3], cache_root=False, **options
        )
        assert_close(value, truth(points), rtol=0.1, atol=0.01)


def test_a_known_function_has_a_slope_where_it_gains_nothing():
    model = GenericDeterministicModel(lambda X: bumps(X, 2), 2)
    values, slopes = value_and_gradient(
        qLogNEHVI(model, REF, rand(30, 3)), rand(20, 1, 3)
    )
    assert (values < -1e5).any()
    assert slopes.flatten(1).any(1).all()


def test_a_new_perturbation_set_is_picked_up():
    model, X, _ = perturbed()
    options = {"objective": MultiOutputExpectation(n_w=4)}
    acqf = qLogNEHVI(model, REF, X, **options)
    probes = rand(5, 1, 3)
    before = acqf(probes)
    model.input_transform.perturbation_set = 0.4 * rand(4, 3)
    assert not torch.allclose(acqf(probes), before)
    assert_close(acqf(probes), qLogNEHVI(model, REF, X, **options)(probes))


def test_a_change_to_the_posterior_transform_is_picked_up():
    class Shift(PosteriorTransform):
        def __init__(self):
            super().__init__()
            self.register_buffer("shift", tensor(0.0))

        def evaluate(self, Y, X=None):
            return Y + self.shift

        def forward(self, posterior, X=None):
            return GPyTorchPosterior(posterior.distribution + self.shift.item())

    model, X, _ = fitted(2)
    transform = Shift()
    acqf = LogNEHVI(model, REF, X, posterior_transform=transform)
    transform.shift.add_(0.5)
    fresh = LogNEHVI(model, REF, X, posterior_transform=transform)
    probes = rand(5, 1, 3)
    assert_close(acqf(probes), fresh(probes))


def test_a_sampled_ensemble_gives_no_values_for_no_candidates():
    _, X, Y = fitted(3)
    model = EnsembleMapSaasSingleTaskGP(X, Y[:, :1])
    objective = generic(lambda Z, X: torch.cat([Z.sin(), Z.cos()], -1))
    assert qLogNEHVI(model, REF, X, objective=objective)(rand(0, 1, 3)).shape == (0,)


@pytest.mark.parametrize("acqf_class", [qLogNEHVI, qNEHVI])
def test_weighted_objectives_have_their_values_and_slopes_on_arrays(acqf_class):
    model, X, _ = fitted(2)
    objective = WeightedMCMultiOutputObjective(tensor([2.0, 3.0]))
    acqf = acqf_class(model, REF, X, objective=objective)
    probes = rand(5, 1, 3)
    values, slopes = value_and_gradient(acqf, probes)
    found = acqf.as_function().on_arrays(probes[:, 0].numpy())
    assert_close(list(map(tensor, found)), [values, slopes[:, 0]])


class Trees(EnsembleModel):
    _num_outputs = 2

    def forward(self, X):
        shifts = tensor([[0.0, 0.3], [0.3, 0.0], [-0.2, -0.2]])
        return bumps((4 * X).round() / 4, 2).unsqueeze(-3) + shifts[:, None]


def test_an_ensemble_is_the_mean_of_its_members():
    X, x = rand(4, 3), tensor([[0.5, 0.25, 0.5], [0.25, 0.25, 0.5]])
    members = Trees()(torch.cat([X, x]))
    gains = [hypervolume(Y, [-1, -1]) - hypervolume(Y[:4], [-1, -1]) for Y in members]
    for acqf in qLogNEHVI(Trees(), REF, X), LogNEHVI(Trees(), REF, X):
        assert acqf(x).exp().item() == pytest.approx(sum(gains) / 3, rel=0.02)


def test_a_released_class_samples_a_law_that_is_not_gaussian():
    class Skewed(Model):
        num_outputs, batch_shape = 2, torch.Size()

        def posterior(self, X, **kwargs):
            return TorchPosterior(torch.distributions.LogNormal(X, 0.5))

    # Over an empty front, the value is the product of the two means.
    value = EHVI(Skewed(), [0, 0], Y=-torch.ones(1, 2))(tensor([[-1.0, 0.0]]))
    assert value.item() == pytest.approx(tensor(-0.75).exp().item(), rel=0.02)


@pytest.mark.parametrize("make", [bilog, correlated])
def test_the_released_classes_take_the_sampled_route(make):
    (model, X, _), x = make(), tensor([[0.4, 0.3, 0.5], [0.6, 0.3, 0.5]])
    options = {"constraints": {2: (-0.3, None)}, "num_samples": 1024}
    limits, front = [lambda Z: -0.3 - Z[..., 2]], tensor([[0.5, -0.4, 0.0]])
    problem = model, FIRST_TWO, limits
    value = LogNEHVI(model, REF, X[:4], **options)(x)
    assert_near(value, sampled_gains(*problem, front[:0, :2], X[:4], x))
    value = LogEHVI(model, REF, Y=front, X_pending=x[1:], **options)(x[:1])
    assert_near(value, sampled_gains(*problem, front[:, :2], x[1:], x[:1], 30_000))


@pytest.mark.parametrize("name", ["multi-fidelity", "robust mean"])
def test_fidelities_and_perturbations_have_the_fast_posterior(name):
    make, objective, *_ = SETUPS[name]
    model, X, _ = make()
    assert qLogNEHVI(model, REF, X, objective=objective).uses_fast_posterior


@pytest.mark.parametrize("name", ["identity", "CVaR"])
def test_it_follows_its_model_and_its_pending_points(name):
    make, objective, *_ = SETUPS[name]
    (model, X, _), x = make(), rand(3, 1, 3)
    acqf = qLogNEHVI(model, REF, X, objective=objective, X_pending=x[0])
    acqf.set_X_pending(None)
    model.covar_module.lengthscale = 0.3 * model.covar_module.lengthscale
    fresh = qLogNEHVI(copy.deepcopy(model).train(), REF, X, objective=objective)
    assert_close(acqf(x), fresh(x))
    assert_close(pickle.loads(pickle.dumps(acqf))(x), fresh(x))
    acqf.X_pending = x[0]
    assert acqf(x)[0] < fresh(x)[0] - 3


def test_a_sampler_gives_the_seed():
    (model, X, _), x = plain(), rand(3, 1, 3)
    samplers = [IIDNormalSampler(torch.Size([16]), seed) for seed in (1, 1, 2)]
    a, b, c = (qLogNEHVI(model, REF, X, s, generic(composite))(x) for s in samplers)
    assert torch.equal(a, b)
    assert not torch.allclose(a, c)


def test_a_task_may_be_a_column_and_have_any_number():
    X = torch.cat([rand(16, 2), 1 + (torch.arange(16.0) % 2)[:, None]], 1)
    Y, x = bumps(X / 2, 2), tensor([[0.9, 0.5, 1.0]])
    noise = torch.full_like(Y[:, :1], 1e-2)
    scaled = {"outcome_transform": Standardize(1)}
    model = ModelListGP(
        *(MultiTaskGP(X, y, 2, noise, **copy.deepcopy(scaled)) for y in Y.split(1, 1))
    )
    acqf = LogNEHVI(model, REF, X[:6:2], num_samples=512)
    assert acqf.current_scorer() is acqf.current_scorer()
    assert_near(acqf(x), sampled_gains(model, FIRST_TWO, None, Y[:0], X[:6:2], x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, X, Y: LogEHVI(m, REF, Y=Y, objective=FIRST_TWO), "`qLogEHVI` takes"),
        (lambda m, X, Y: LogNEHVI(m, REF, X, eta=1e-3), "`qLogNEHVI` takes"),
        (lambda m, X, Y: LogEHVI(m, REF, Y=Y, constraints=[abs]), "qLogEHVI"),
        (lambda m, X, Y: qLogNEHVI(m, REF, X, constraints={2: (0, 1)}), "`LogNEHVI`"),
        (lambda m, X, Y: qLogEHVI(m, REF, Y), "`partitioning` is a Tensor"),
        (lambda m, X, Y: qLogNEHVI(m, REF, X), "`ref_point`"),
        (lambda m, X, Y: qLogNEHVI(m, REF, X[:, :2], None, FIRST_TWO), "`X_baseline`"),
        (
            lambda m, X, Y: qLogNEHVI(m, REF, X, None, generic(composite))(rand(17, 3)),
            "sequential=True",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*plain())


def test_rows_with_missing_values_stay_out_of_the_front():
    (model, _, Y), x = plain(), rand(4, 1, 3)
    gappy = torch.cat([Y, tensor([[9.0, torch.nan, 9.0]])])
    full, holed = (LogEHVI(model, [-1] * 3, Y=one)(x) for one in (Y, gappy))
    assert_close(holed, full)
