"""An output that is an objective and has limits too."""

import pytest
import torch

from botorch_ehvi3d import EHVI, TEHVI, PoI, fit_gp, qLogPolarEHVI
from tests.helpers import BOUNDS, bumps, fitted, rand, tensor, value_and_gradient

CASES = {
    "bad side": {"constraints": {0: (0.2, None)}},
    "good side": {"constraints": {0: (None, 0.5)}},
    "both, beside another": {"constraints": {1: (0, 0.6), 2: (-0.2, None)}},
    "minimised": {"constraints": {0: (None, 0.3)}, "maximize": [False, True]},
    **{
        f"target, {ends}": {"constraints": {0: ends}, "targets": {0: (0.2, 0.4)}}
        for ends in [(0, 0.6), (0.3, None), (0.45, None), (None, 0.1), (None, 0.3)]
    },
}


def gains(draws, Y, case):
    """Each draw's gain in two objectives, as the area between two staircases."""

    def heights(Y):
        u, v = Y[..., 0], Y[..., 1] + 0.5
        if "targets" in case:
            u = 0.8 - (u - u.clamp(0.2, 0.4)).abs()
        else:
            u = 0.8 - u if "maximize" in case else u + 0.5
        for j, (low, high) in case["constraints"].items():
            v = (
                v
                * (Y[..., j] >= (-9 if low is None else low))
                * (Y[..., j] <= (high or 9))
            )
        return (v.unsqueeze(-1) * (u.unsqueeze(-1) > grid)).amax(-2).clamp_min(0)

    grid = torch.arange(0.0025, 2, 0.005)
    return 0.005 * (heights(draws) - heights(Y)).clamp_min(0).sum(-1)


# Each case's mean gains and chances, which both forms share.
TRUTHS = {}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_clamped", [False, True])
def test_the_values_are_those_of_draws(name, is_clamped, form):
    case = CASES[name]
    model, X, Y = fitted(3, 8)
    if is_clamped:
        ends = tensor([[-0.3] * 3, [0.7] * 3])
        model = fit_gp(X, Y.clamp(*ends), BOUNDS, output_bounds=ends)
    Y, ref_point = Y[:3], [0.8 if len(case) > 1 else -0.5, -0.5]
    options = {"Y": Y, "objective_indices": [0, 1], **case}
    exact = EHVI(model, ref_point, num_samples=512, **options)
    X = rand(40, 1, 3)
    X = X[exact(X).topk(8).indices]
    for batches in X[:2], X.view(4, 2, 3)[:1], X.view(1, 8, 3):
        if (key := (name, is_clamped, batches.shape)) not in TRUTHS:
            with torch.no_grad():
                draws = model.posterior(batches).rsample(torch.Size([30_000]))
            found = torch.cat(
                [gains(some.float(), Y.float(), case) for some in draws.split(256)]
            )
            TRUTHS[key] = found.mean(0).tolist(), (found > 0).double().mean(0)
        assert exact(batches).tolist() == pytest.approx(TRUTHS[key][0], rel=0.03)
        chance = PoI(model, ref_point, num_samples=512, **options)(batches)
        assert (chance - TRUTHS[key][1]).abs().max() < 0.03
    polar = qLogPolarEHVI(model, ref_point, **options)
    values, slopes = value_and_gradient(polar, X[:2])
    truth, true_slopes = value_and_gradient(lambda X: exact(X).log(), X[:2])
    assert (values - truth).abs().max() < 0.01
    assert (slopes - true_slopes).abs().max() < 0.05 * true_slopes.abs().max()


def test_a_truncated_criterion_refuses_them():
    model, X, _ = fitted(2)
    with pytest.raises(ValueError, match=r"`constraints`.*Use `LogEHVI`"):
        TEHVI(
            model,
            [-1, -1],
            Y=bumps(X, 2),
            objective_bounds=[[-1, -1], [1, 1]],
            objective_indices=[0, 1],
            constraints={0: (0, None)},
        )
