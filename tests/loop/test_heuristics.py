"""Each rule of thumb does what it is there for."""

import torch

from botorch_ehvi3d import Optimizer
from botorch_ehvi3d.fitting import bowl
from botorch_ehvi3d.loop.proposal import heuristics
from botorch_ehvi3d.loop.proposal.modelling import Results, fit_surrogate
from botorch_ehvi3d.loop.proposal.predicted_front import predict_front
from botorch_ehvi3d.problem.array_arguments import from_arrays
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import rand, tensor


def modelled(X, Y, **options):
    problem = from_arrays(tensor([[0], [1]]).expand(2, X.shape[1]), 2, **options)
    return fit_surrogate(problem, Results(X, Y, Y * torch.nan, X[:0])), problem.space


def test_a_jump_draws_one_input_anew_over_its_whole_range():
    x = tensor([[0.1, 0.1, 0.1]])
    X = heuristics.jumps(x, torch.Generator().manual_seed(0))
    assert ((x != X).sum(1) == 1).all()
    assert (X.amax(0) > 0.8).all()


def test_early_points_keep_off_the_faces(monkeypatch):
    # The model's bowl would keep them off by itself.
    monkeypatch.setattr(bowl, "_DEPTHS", [0.0])
    X, Y = rand(14, 6), rand(14, 2)

    def share_on_faces():
        optimizer = Optimizer([[0] * 6, [1] * 6], 2, seed=0)
        optimizer.tell(X, Y + X[:, :2])
        return (optimizer.ask(4) % 1 == 0).double().mean()

    with_it = share_on_faces()
    monkeypatch.setattr(heuristics, "_CORNER_PENALTY", 0.0)
    assert with_it < share_on_faces() / 2


def test_the_corner_penalty_ends_and_spares_inputs_with_levels():
    space = from_arrays(tensor(UNIT_SQUARE), 2, discrete_dims={1: [0, 1]}).space
    first, late = (heuristics.corner_weights(space, count) for count in (3, 99))
    assert first[0] > 0 == first[1]
    assert not late.any()


def test_one_point_in_four_is_a_scout_however_the_batches_are_cut():
    in_turn = [
        flag for count in range(10, 22, 3) for flag in heuristics.scouts(count, 3)
    ]
    assert in_turn == heuristics.scouts(10, 12)
    assert sum(in_turn) == 3


def test_a_scouts_reference_point_lies_past_the_worst_value_seen():
    X = rand(30, 2)
    surrogate, space = modelled(X, Y := tensor([two_hills(x) for x in X]))
    front = predict_front(surrogate, space, None, torch.Generator())
    assert (front.wide.ref_point < Y.amin(0)).all()
    assert (front.window.ref_point > Y.amin(0)).all()


def test_a_possible_end_lies_where_the_model_is_unsure():
    X = torch.linspace(0, 0.4, 9, dtype=torch.float64).unsqueeze(1)
    surrogate, _ = modelled(X, torch.cat([(30 * X).sin(), -X], 1))
    peak_and_unknown = tensor([[0.05], [1.0]])
    mean = surrogate.predict_outputs(peak_and_unknown)[0]
    ends = heuristics.possible_ends(surrogate, peak_and_unknown, tensor([1, 1]))
    assert mean[0, 0] > mean[1, 0]
    torch.testing.assert_close(ends, mean.flip(0))


def test_a_lead_by_a_hair_is_not_clearly_on_the_front():
    Y = tensor([[1, 0], [0, 1], [1.01, -5]])
    assert heuristics.is_clearly_on_front(Y, tensor([1, 1])).tolist() == [1, 1, 0]


def test_noise_moves_the_predicted_front_and_its_reference_point_out(monkeypatch):
    X = rand(30, 2)
    Y = tensor([two_hills(x) for x in X]) + 0.05 * rand(2, 30).T
    surrogate, space = modelled(X, Y, noisy=True)

    def ref_point():
        return predict_front(surrogate, space, None, torch.Generator()).window.ref_point

    with_both = ref_point()
    monkeypatch.setattr(heuristics, "_NOISY_MARGIN", 0.1)
    with_caution = ref_point()
    assert (with_both < with_caution).all()
    mean, std = surrogate.predict(X)
    cautious = heuristics.cautious_objectives(surrogate, mean, std)
    torch.testing.assert_close(cautious, surrogate.belief.link(mean - 3 * std))
