"""Each of BoTorch's arguments means here what it means there."""

import inspect
import itertools

import mpmath
import pytest
import torch
from botorch.acquisition import multi_objective as theirs
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    MCMultiOutputObjective,
)
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.optim.initializers import is_nonnegative
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch.testing import assert_close

import botorch_ehvi3d as ours
from benchmarks.studies.agreement import compare
from botorch_ehvi3d import EHVI, SlicePartitioning, qEHVI, qLogEHVI, qLogNEHVI, qNEHVI
from botorch_ehvi3d.integrals.soft_steps import SoftStep
from tests.criteria.test_monte_carlo import FIRST_TWO, REF, composite, generic, plain
from tests.helpers import bumps, hypervolume, rand, tensor, value_and_gradient

FRONT = tensor([[0.5, -0.4], [-0.3, 0.2]])
NAMES = [
    f"{prefix}ExpectedHypervolumeImprovement"
    for prefix in ("", "q", "qNoisy", "qLog", "qLogNoisy")
]


def sobol(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def limit(Z):
    return Z[..., 2] + 0.3


@pytest.mark.parametrize("seed", range(20))
def test_random_set_ups_agree_with_botorch(seed):
    verdict, words = compare(seed)
    assert verdict.startswith(("agree", "both find no gain")), words


@pytest.mark.parametrize("name", NAMES)
def test_the_arguments_are_botorchs_in_their_order(name):
    wanted, found = (
        [(x.name, x.default) for x in inspect.signature(cls).parameters.values()]
        for cls in (getattr(theirs, name), getattr(ours, name))
    )
    if name == "ExpectedHypervolumeImprovement":
        assert [x[0] for x in found[:4]] == [x[0] for x in wanted]
    else:
        assert found == wanted


@pytest.mark.parametrize("objective", [FIRST_TWO, generic(composite)])
def test_the_plain_classes_are_the_log_ones_without_the_log(objective):
    (model, X, _), x = plain(), rand(5, 2, 3)
    options = {"objective": objective, "X_pending": rand(1, 3)}
    for cls, log_cls, data in (
        (qEHVI, qLogEHVI, SlicePartitioning(REF, FRONT)),
        (qNEHVI, qLogNEHVI, X),
    ):
        acqf, log_acqf = (one(model, REF, data, **options) for one in (cls, log_cls))
        assert_close(acqf(x), log_acqf(x).exp())
        assert is_nonnegative(acqf) and not is_nonnegative(log_acqf)


@pytest.mark.parametrize("fat", [False, True])
@pytest.mark.parametrize("std", [0.0, 0.02, 1.0, 300.0])
def test_the_mean_weight_is_its_integral(fat, std):
    def weight(t):
        if not fat:
            return 1 / (1 + mpmath.exp(-t))
        tail = 2 / 3 / (1 + (abs(t) + 3**-0.5) ** 2)
        return tail if t < 0 else 1 - tail

    step = SoftStep(2.0, fat)
    for mean in -15.0, -1.0, 0.3, 6.0:
        expected = weight(mean)
        if std:
            kink = min(max(-mean / std, -9), 9)
            expected = mpmath.quad(
                lambda z, mean=mean: mpmath.npdf(z) * weight(mean + std * z),
                [-10, kink - 0.05, kink, kink + 0.05, 10],
            )
        found = step.log_mean_weight(tensor(2 * mean), tensor(2 * std)).exp()
        assert found.item() == pytest.approx(float(expected), rel=3e-4)
    levels = tensor([1e-4, 0.3, 0.5, 0.9])
    assert_close(step.log_weight(step.noise(levels)).exp(), levels)


@pytest.mark.parametrize("fat", [False, True])
@pytest.mark.parametrize("q", [1, 3])
def test_a_soft_constraint_on_its_own_output_is_exact(fat, q):
    (model, _, _), x = plain(), rand(8, q, 3)
    x[:, 1:] = x[:, :1].lerp(x[:, 1:], 0.2)
    given = model, REF, FastNondominatedPartitioning(REF, FRONT)
    options = {"objective": FIRST_TWO, "constraints": [limit], "eta": 0.3, "fat": fat}
    acqf = qEHVI(*given, **options)
    truth = theirs.qExpectedHypervolumeImprovement(*given, sobol(8192), **options)(x)
    assert acqf.is_exact
    assert_close(acqf(x), truth, rtol=0.01 * q, atol=1e-3 * truth.max().item())
    assert torch.autograd.gradcheck(acqf, x[:1].requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("eta", [1e-3, 1e-2, tensor([1e-3]).float()])
def test_the_default_etas_mean_a_hard_limit_in_any_unit(eta):
    (model, _, _), x = plain(), rand(5, 1, 3)
    given = model, REF, SlicePartitioning(REF, FRONT), None, FIRST_TWO
    small = qLogEHVI(*given, [lambda Z: 1e-6 * limit(Z)], eta=eta)
    assert_close(small(x), qLogEHVI(*given, [limit])(x))


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e10, -1e10])
def test_an_extreme_value_of_a_constraint_blurs_no_other_draw(value):
    (model, X, _), x = plain(), rand(30, 1, 3)

    def score(extreme):
        def constraint(Z):
            return limit(Z).where(Z[..., 1] < 0.2, extreme)

        return qNEHVI(model, REF, X[:3], None, FIRST_TWO, [constraint])(x)

    usual = score(-0.3 if value < 0 else 0.3)
    assert_close(score(value), usual, rtol=0.05, atol=0.005 * usual.max().item())


def test_a_probability_of_0_or_nan_leaves_a_finite_log_and_slope():
    (model, X, _), x = plain(), rand(10, 1, 3)
    for chance in lambda Z: 0 * Z[..., 2], lambda Z: (Z[..., 2] + 0.4).sqrt() / 2:
        acqf = qLogNEHVI(model, REF, X, None, FIRST_TWO, [chance], fat=[None])
        assert all(part.isfinite().all() for part in value_and_gradient(acqf, x))


@pytest.mark.parametrize(
    "option", [{"eta": 0.0}, {"eta": rand(2)}, {"fat": [True] * 2}]
)
def test_a_bad_eta_or_fat_is_refused(option):
    model, X, _ = plain()
    with pytest.raises(ValueError, match=r"`eta`.*`fat`.*for 1 constraints"):
        qLogNEHVI(model, REF, X, None, FIRST_TWO, [limit], **option)


@pytest.mark.parametrize("is_line", [False, True])
def test_an_objective_may_edit_its_draws_and_constraints_see_that(is_line):
    def edit(Z, X):
        Z[..., 2] *= -1
        Z -= 0.1
        return Z[..., :2] if is_line else Z[..., :2].tanh()

    (model, X, _), x = plain(), rand(5, 2, 3)
    editing = qLogNEHVI(model, REF, X, None, generic(edit), [limit])
    copying = generic(lambda Z, X: edit(Z.clone(), X))
    same = qLogNEHVI(model, REF, X, None, copying, [lambda Z: 0.2 - Z[..., 2]])
    assert editing.is_exact == is_line
    assert_close(value_and_gradient(editing, x), value_and_gradient(same, x))


def test_a_limit_on_a_batchs_total_counts_its_pending_points():
    def total(Z):
        return (Z[..., 2] + 1).sum(-1, keepdim=True).expand(Z.shape[:-1]) - 1.5

    (model, _, _), x = plain(), rand(6, 2, 3)
    given = model, REF, SlicePartitioning(REF, FRONT), None, FIRST_TWO, [total]
    x[:, 1] = x[0, 1]
    assert_close(qEHVI(*given, X_pending=x[0, 1:])(x[:, :1]), qEHVI(*given)(x))


def test_the_total_leaves_out_what_was_pending_from_the_start():
    (model, X, _), (first, later), x = plain(), rand(2, 1, 3), rand(4, 1, 3)
    options = {"objective": FIRST_TWO, "incremental_nehvi": False}
    acqf = qNEHVI(model, REF, X[:3], X_pending=first, **options)
    same = qNEHVI(model, REF, torch.cat([X[:3], first]), **options)
    assert_close(acqf(x), same(x))
    acqf.set_X_pending(torch.cat([first, later]))
    same.set_X_pending(later)
    assert_close(acqf(x), same(x))
    same.incremental_nehvi = True
    assert_close(
        same(x), qNEHVI(model, REF, same.X_baseline, None, FIRST_TWO, None, later)(x)
    )


def test_a_change_to_the_objectives_attributes_is_followed():
    class Shifted(MCMultiOutputObjective):
        shift = 0.0

        def forward(self, samples, X=None):
            return samples[..., :2] + self.shift

    (model, X, _), x = plain(), rand(4, 1, 3)
    acqf = qNEHVI(model, REF, X, objective=Shifted())
    acqf(x)
    acqf.objective.shift = 0.5
    assert_close(acqf(x), qNEHVI(model, REF - 0.5, X, objective=FIRST_TWO)(x))


def test_a_model_without_a_joint_posterior_serves_single_points():
    class Marginal(SingleTaskGP):
        def posterior(self, X, **kwargs):
            assert X.shape[-2] == 1
            return super().posterior(X, **kwargs)

    (_, X, Y), x = plain(), rand(4, 1, 3)
    given = REF, SlicePartitioning(REF, FRONT), None, FIRST_TWO
    assert_close(*(qEHVI(cls(X, Y), *given)(x) for cls in (Marginal, SingleTaskGP)))


class Members(EnsembleModel):
    def __init__(self, outputs, weights=None):
        super().__init__(weights)
        self._num_outputs, self.outputs = len(outputs), outputs
        self.tilts = 0.4 * torch.randn(8, 3, 3, dtype=torch.float64)

    def forward(self, X):
        X = X.unsqueeze(-3)
        return (bumps(X) + X @ self.tilts)[..., self.outputs]


@pytest.mark.parametrize("kind", ["one", "weighted", "one for each output"])
def test_an_ensemble_is_the_mean_of_its_members_whatever_the_sampler(kind):
    X, x = rand(4, 3), rand(5, 1, 3)
    weights = 0.5 + rand(8) if kind == "weighted" else None
    parts = [Members([0, 1, 2], weights)]
    if kind == "one for each output":
        parts = [Members([0]), Members([1, 2])]
    model = ModelList(*parts) if len(parts) > 1 else parts[0]
    values = qLogNEHVI(model, REF, X, sobol(100), FIRST_TWO, [limit])(x).exp()
    for value, point in zip(values, x, strict=True):
        gains = []
        for members in itertools.product(*(f(torch.cat([X, point])) for f in parts)):
            Z = torch.cat(members, 1)
            Y = Z[:, :2].where(limit(Z).unsqueeze(1) <= 0, REF)
            gains.append(hypervolume(Y, REF) - hypervolume(Y[:-1], REF))
        gains = tensor(gains)
        mean = gains.mean() if weights is None else gains @ weights / weights.sum()
        assert_close(value, mean, rtol=0.005, atol=1e-5)


@pytest.mark.parametrize("objective", [FIRST_TWO, generic(composite)])
@pytest.mark.parametrize("is_batched_model", [False, True])
def test_batches_of_fronts_and_pending_points_line_up_with_x(
    objective, is_batched_model
):
    model, X, Y = plain()
    fronts, pending, x = rand(2, 3, 2) - 0.7, rand(2, 1, 3), rand(4, 2, 1, 3)
    members = [model] * 2
    if is_batched_model:
        members = [SingleTaskGP(X, y) for y in (Y, Y / 2)]
        model = SingleTaskGP(X.expand(2, -1, -1), torch.stack([Y, Y / 2]))

    def build(model, Y, pending):
        boxes = SlicePartitioning(REF, Y)
        return qLogEHVI(model, REF, boxes, objective=objective, X_pending=pending)

    whole = build(model, fronts, pending)
    values, slopes = value_and_gradient(whole, x)
    for i in range(2):
        alone = value_and_gradient(build(members[i], fronts[i], pending[i]), x[:, i])
        assert_close((values[:, i], slopes[:, i]), alone, rtol=1e-4, atol=1e-4)
    assert whole(x[:, :1]).shape == (4, 2)
    with pytest.raises(ValueError, match=r"`X` has the batch shape \(3,\)"):
        whole(rand(3, 1, 3))


def test_a_partitioning_may_have_a_front_for_each_draw():
    (model, _, _), x = plain(), rand(5, 1, 3)
    fronts = FRONT + tensor([0.0, 0.2]).repeat(32).view(64, 1, 1)
    given = model, REF, FastNondominatedPartitioning(REF, fronts), sobol(64), FIRST_TWO
    each = [EHVI(model, REF, Y=Y, objective_indices=[0, 1])(x) for Y in fronts[:2]]
    assert_close(qEHVI(*given)(x), (each[0] + each[1]) / 2)
    assert theirs.qExpectedHypervolumeImprovement(*given)(x).shape == (5,)


def test_the_analytic_class_takes_a_batch_of_fronts():
    (_, X, Y), x = plain(), rand(2, 1, 3)
    boxes = FastNondominatedPartitioning(REF, rand(2, 3, 2) - 0.7)
    given = SingleTaskGP(X, Y[:, :2]), REF.tolist(), boxes
    values = (m.ExpectedHypervolumeImprovement(*given)(x) for m in (ours, theirs))
    assert_close(*values)


def test_a_subclass_that_counts_on_botorchs_internals_is_refused():
    class Doubled(qEHVI):
        def _compute_qehvi(self, samples, X=None):
            return 2 * super()._compute_qehvi(samples, X)

    objective = IdentityMCMultiOutputObjective([0, 1])
    with pytest.raises(UnsupportedError, match="Derive it from BoTorch's class"):
        Doubled(plain()[0], REF, SlicePartitioning(REF, FRONT), None, objective)
