import copy
import pickle
from functools import partial

import pytest
import torch
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.map_saas import (
    AdditiveMapSaasSingleTaskGP,
    EnsembleMapSaasSingleTaskGP,
)
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import (
    ChainedInputTransform,
    InputStandardize,
    Log10,
    Warp,
)
from botorch.settings import propagate_grads
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import LinearMean, ZeroMean
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI, LogNEHVI, qLogAEHVI
from botorch_ehvi3d.model.fit_gp import fit_gp
from botorch_ehvi3d.posterior.general import GeneralSolver
from botorch_ehvi3d.posterior.probing import fast_solver
from botorch_ehvi3d.posterior.snapshot import Snapshot
from tests.helpers import BOUNDS, bumps, fit, fitted, rand, value_and_gradient

PAIR = torch.Size([2])
KINDS = {
    "default": dict,
    "scaled rbf": lambda: {
        "covar_module": ScaleKernel(RBFKernel(3, PAIR), batch_shape=PAIR)
    },
    "isotropic": lambda: {"covar_module": RBFKernel(batch_shape=PAIR)},
    "matern 1/2": lambda: {"covar_module": MaternKernel(0.5, batch_shape=PAIR)},
    "matern 3/2": lambda: {"covar_module": MaternKernel(1.5, batch_shape=PAIR)},
    "scaled matern 5/2": lambda: {
        "covar_module": ScaleKernel(MaternKernel(ard_num_dims=3, batch_shape=PAIR))
    },
    "fixed noise": lambda: {"train_Yvar": 1e-3 + 0.01 * rand(15, 2)},
    "normalized": lambda: {"input_transform": Normalize(3)},
    "partly normalized": lambda: {"input_transform": Normalize(3, indices=[0, 2])},
    "raw outputs": lambda: {"outcome_transform": None, "mean_module": ZeroMean()},
}


def assert_same_posterior(model, X):
    solvers = fast_solver(model.eval()), GeneralSolver(model, None)
    near = torch.cat([rand(5, 3), X[:3] + 1e-3, X[:3] + 1e-6]).unsqueeze(1)
    for moment in (0, 1):
        fast, general = (
            value_and_gradient(lambda x, s=s, i=moment: s.marginals(x)[i], near)
            for s in solvers
        )
        assert_close(fast[0], general[0], rtol=1e-7, atol=1e-9)
        # GPyTorch's Matern 1/2 has few digits of slope right beside a training point.
        assert_close(fast[1][:8], general[1][:8], rtol=1e-6, atol=1e-8)
        assert_close(fast[1], general[1], rtol=1e-3, atol=1e-5)
    assert_close(*(s.marginals(X) for s in solvers), rtol=1e-6, atol=1e-7)
    assert_close(*(s.joint(near[:6, 0]) for s in solvers), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:Data .* is not standardized")
def test_values_and_gradients_are_those_of_the_model(kind):
    X = rand(15, 3)
    assert_same_posterior(fit(SingleTaskGP(X, 3 * bumps(X, 2), **KINDS[kind]())), X)


def test_a_list_may_mix_kernels_data_and_sizes():
    X = rand(15, 3)
    Y = bumps(X, 4)
    models = [
        SingleTaskGP(X, Y[:, :1], input_transform=Normalize(3)),
        SingleTaskGP(X.flip(0), Y[:, 1:2].flip(0)),
        SingleTaskGP(X[:9], Y[:9, 2:3]),
        SingleTaskGP(X[:9], Y[:9, 3:], covar_module=MaternKernel()),
    ]
    assert_same_posterior(ModelListGP(*map(fit, models)), X)


def saas(X, y, draws=3, warped=False):
    model = SaasFullyBayesianSingleTaskGP(X, y, use_input_warping=warped)
    shapes = {"lengthscale": (1, 3), "outputscale": (), "mean": (), "noise": (1,)}
    shapes |= {"c0": (3,), "c1": (3,)} if warped else {}
    model.load_mcmc_samples({k: 0.3 + rand(draws, *v) for k, v in shapes.items()})
    return model


def each(make):
    return lambda X, Y: ModelListGP(*(make(X, y) for y in Y.split(1, dim=1)))


def through(make):
    return lambda X, Y: SingleTaskGP(X, Y, input_transform=make())


def with_kernel(make):
    return each(
        lambda X, y: SingleTaskGP(
            X, y, covar_module=make(), input_transform=Normalize(3)
        )
    )


def narrowed(kernel, columns):
    kernel.active_dims = torch.tensor(columns)
    return kernel


MORE = {
    "all active": with_kernel(lambda: RBFKernel(3, active_dims=[0, 1, 2])),
    "reordered": with_kernel(lambda: RBFKernel(3, active_dims=[2, 0, 1])),
    "some active": with_kernel(lambda: ScaleKernel(MaternKernel(active_dims=[0, 2]))),
    "active in the scale": with_kernel(
        lambda: ScaleKernel(RBFKernel(2), active_dims=[2, 1])
    ),
    "active in a sum": with_kernel(
        lambda: narrowed(RBFKernel(active_dims=[1]) + MaternKernel(), [2, 0])
    ),
    "product with categories": with_kernel(
        lambda: RBFKernel(active_dims=[0, 1]) * CategoricalKernel(active_dims=[2])
    ),
    "fully Bayesian": each(saas),
    "warped fully Bayesian": each(partial(saas, warped=True)),
    "partly an ensemble": lambda X, Y: ModelListGP(
        SingleTaskGP(X, Y[:, :1]), saas(X, Y[:, 1:]), SingleTaskGP(X, Y[:, 1:])
    ),
    "MAP-SAAS ensemble": each(EnsembleMapSaasSingleTaskGP),
    "additive MAP-SAAS": each(AdditiveMapSaasSingleTaskGP),
    "mixed": lambda X, Y: MixedSingleTaskGP(
        X, Y, [-1], input_transform=Normalize(3, indices=[0, 1])
    ),
    "categorical": lambda X, Y: MixedSingleTaskGP(X, Y, [0, 1, 2]),
    "warp": through(lambda: Warp(3, [0, 2], bounds=2 * BOUNDS)),
    "warp per output": each(through(lambda: Warp(3, [1]))),
    "log": through(lambda: ChainedInputTransform(a=Log10([0]), b=Normalize(3))),
    "standardized": through(lambda: InputStandardize(3)),
}


@pytest.mark.parametrize("kind", MORE)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.filterwarnings("ignore:Component models of ModelListGP have different")
def test_ensembles_categories_and_input_transforms_are_fast_too(kind):
    X = rand(24, 3)
    X[:, 2] = (3 * X[:, 2]).floor() / 4
    model = MORE[kind](X[:12], bumps(X[:12], 2))
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.rand_like(parameter)
    solvers = fast_solver(model.eval()), GeneralSolver(model, None)

    def moments(solver, x):
        parts = *solver.marginals(x), *solver.joint(x), *solver.against(X[21:])(x)
        flat = torch.cat([part.flatten() for part in parts])
        return flat * torch.linspace(1, 2, len(flat)) + 0 * x.sum()

    probes = X[12:21].view(3, 3, 3)
    fast, general = (value_and_gradient(partial(moments, s), probes) for s in solvers)
    assert_close(fast, general, rtol=1e-6, atol=1e-8)


def test_many_observations_are_solved_for_as_accurately():
    X = rand(801, 3)
    assert_same_posterior(SingleTaskGP(X, bumps(X, 1)), X[:9])


@pytest.mark.parametrize("cls", [LogEHVI, LogNEHVI])
@pytest.mark.parametrize("limits", [(None, 0.0), (-0.4, None), (-0.5, 0.0)])
@pytest.mark.parametrize(("q", "num_pending"), [(1, 0), (1, 2), (1, 5), (3, 1)])
def test_slopes_by_hand_are_those_of_autograd(cls, limits, q, num_pending):
    model, X, Y = fitted(noise=0.1)
    acqf = cls(
        model,
        [2, -1],
        **({"X_baseline": X} if cls is LogNEHVI else {"Y": Y}),
        maximize=[False, True],
        objective_indices=[2, 0],
        constraints={1: limits},
        X_pending=rand(num_pending, 3),
        num_samples=8,
    )
    probes = rand(4, q, 3)
    plain = torch.func.grad_and_value(lambda x: acqf(x).sum())(probes)
    value, gradient = value_and_gradient(acqf, probes)
    assert_close((gradient, value.sum()), plain, rtol=1e-6, atol=1e-8)


class Shifted(SingleTaskGP):
    def forward(self, x):
        return super().forward(x) + 1


@pytest.mark.parametrize(
    "make",
    [
        Shifted,
        lambda X, Y: SingleTaskGP(X, Y, covar_module=RQKernel()),
        with_kernel(lambda: RBFKernel() + RQKernel()),
        with_kernel(lambda: narrowed(ScaleKernel(RBFKernel(active_dims=[0])), [1])),
        lambda X, Y: SingleTaskGP(X, Y, mean_module=LinearMean(3)),
    ],
)
def test_other_models_go_through_their_own_posterior(make):
    X = rand(10, 3)
    model = make(X, bumps(X, 2))
    assert not LogEHVI(model, [-1, -1], Y=bumps(X, 2)).uses_fast_posterior


def test_an_ill_conditioned_model_keeps_the_fast_path():
    X = rand(150, 3)
    model = fit_gp(X, bumps(X), BOUNDS)
    for member in model.models:
        member.set_train_data(targets=torch.randn_like(member.train_targets))
        member.likelihood.noise = 1e-10
    assert LogEHVI(model, [-1] * 3, Y=bumps(X)).uses_fast_posterior


def test_a_patched_posterior_fails_the_probe():
    model, _, Y = fitted()
    original = model.posterior
    model.posterior = lambda X, **kwargs: original(X / 2, **kwargs)
    assert not LogEHVI(model, [-1] * 3, Y=Y).uses_fast_posterior


def test_a_design_that_has_passed_is_probed_again_only_if_it_could_differ(monkeypatch):
    _, X, Y = fitted()
    twin = SingleTaskGP(X, Y).eval()
    assert fast_solver(twin) is not None
    model = SingleTaskGP(X[:-3], 2 * Y[:-3]).eval()
    assert fast_solver(model) is not None
    assert model.prediction_strategy is None
    kernel = RBFKernel(batch_shape=torch.Size([3])).double()
    model.covar_module.forward = kernel.forward
    assert fast_solver(model) is None
    original = SingleTaskGP.posterior
    monkeypatch.setattr(
        SingleTaskGP, "posterior", lambda gp, X, **kw: original(gp, X / 2, **kw)
    )
    assert fast_solver(twin) is None


def build(cls, model, X, Y, **kwargs):
    data = {"X_baseline": X} if cls is LogNEHVI else {"Y": Y}
    return cls(model, [-1] * 3, X_pending=X[:2] / 2, **data, **kwargs)


def set_lengthscale(model):
    model.covar_module.lengthscale = 2 * model.covar_module.lengthscale


def set_noise(model):
    model.likelihood.noise = 0.1


def edit_in_place(model):
    model.mean_module.raw_constant.data += 1


def set_targets(model):
    model.set_train_data(targets=model.train_targets.flip(-1))


def swap_kernel(model):
    model.covar_module = RQKernel().double()


def load_state(model):
    state = model.state_dict()
    state["covar_module.raw_lengthscale"] = 0.5 * state["covar_module.raw_lengthscale"]
    model.load_state_dict(state)


def refit(model):
    model.train()
    set_targets(model)
    fit(model)


@pytest.mark.parametrize("cls", [LogEHVI, LogNEHVI, qLogAEHVI])
@pytest.mark.parametrize(
    "change",
    [
        set_lengthscale,
        set_noise,
        edit_in_place,
        set_targets,
        swap_kernel,
        load_state,
        refit,
    ],
)
def test_a_changed_model_is_followed(cls, change):
    (model, X, Y), twin, probes = fitted(), fitted()[0], rand(6, 1, 3)
    acqf = build(cls, model, X, Y)
    before = acqf(probes)
    change(model)
    change(twin)
    twin.prediction_strategy = None
    expected = build(cls, twin, X, Y, fast_posterior=False)(probes)
    assert not torch.allclose(before, expected)
    assert_close(acqf(probes), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("cls", [LogEHVI, LogNEHVI, qLogAEHVI])
def test_copies_pickles_and_casts_keep_working(cls):
    acqf, probes = build(cls, *fitted(noise=0.1)), rand(6, 1, 3)
    expected, _ = value_and_gradient(acqf, probes)
    for twin in (copy.deepcopy(acqf), pickle.loads(pickle.dumps(acqf))):
        assert twin.uses_fast_posterior
        assert_close(twin(probes), expected)
        set_lengthscale(twin.model)
        assert not torch.allclose(twin(probes), expected)
    assert_close(acqf(probes), expected)
    single = acqf.to(torch.float32)(probes.float())
    assert_close(single, expected.float(), rtol=2e-3, atol=2e-3)


def test_a_snapshot_does_not_get_used_to_a_change():
    X = rand(6, 3)
    model = SingleTaskGP(X, bumps(X, 1), covar_module=MaternKernel(2.5))
    snapshot = Snapshot(model)
    assert snapshot.is_current()
    model.covar_module.nu = 1.5
    assert not snapshot.is_current()
    assert not snapshot.is_current()


def test_the_fast_path_can_be_turned_off_and_yields_to_propagate_grads():
    model, _, Y = fitted()
    assert not LogEHVI(model, [-1] * 3, Y=Y, fast_posterior=False).uses_fast_posterior
    acqf = LogEHVI(model, [-1] * 3, Y=Y)
    with propagate_grads(True):
        assert not acqf.uses_fast_posterior
    assert acqf.uses_fast_posterior


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("scale", [1e-9, 1e10])
def test_the_value_scales_with_the_models_units(fast, scale):
    X, probes = rand(12, 3), rand(6, 1, 3)

    def value(unit):
        Y = unit * bumps(X)
        model = SingleTaskGP(X, Y, outcome_transform=Standardize(3, min_stdv=1e-30))
        return LogEHVI(model, [-unit] * 3, Y=Y, fast_posterior=fast)(probes)

    assert_close(value(scale) - 3 * rand(1).fill_(scale).log(), value(1.0))
