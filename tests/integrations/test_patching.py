import sys
import types

import pytest
import torch
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from botorch.acquisition import multi_objective
from botorch.acquisition.factory import get_acquisition_function
from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient, logei
from botorch.acquisition.multi_objective.monte_carlo import (
    qExpectedHypervolumeImprovement as ImportedEarlier,
)

import botorch_ehvi3d
from benchmarks.frameworks import Results, in_ax
from botorch_ehvi3d import patch_botorch, qEHVI, qLogNEHVI
from tests.criteria.test_drop_in import NAMES
from tests.criteria.test_monte_carlo import FIRST_TWO, REF, plain
from tests.helpers import bumps, rand

NOISY = "qLogNoisyExpectedHypervolumeImprovement"


def imported(monkeypatch, name, code):
    module = types.ModuleType(name)
    monkeypatch.setitem(sys.modules, name, module)
    exec(code, vars(module))
    return module


@pytest.mark.parametrize("name", NAMES)
def test_a_block_replaces_a_class_and_puts_it_back_even_after_an_error(name):
    before = getattr(multi_objective, name)
    with pytest.raises(KeyError), patch_botorch():
        assert getattr(multi_objective, name) is getattr(botorch_ehvi3d, name)
        assert getattr(sys.modules[before.__module__], name) is not before
        raise KeyError
    assert getattr(multi_objective, name) is before
    assert getattr(sys.modules[before.__module__], name) is before


def test_names_imported_before_or_meanwhile_follow_but_ours_stay(monkeypatch):
    original = getattr(logei, NOISY)
    from_us = imported(monkeypatch, "from_us", f"from botorch_ehvi3d import {NOISY}")
    with patch_botorch():
        assert ImportedEarlier is qEHVI
        code = f"from {logei.__name__} import {NOISY}; from botorch_ehvi3d import qEHVI"
        meanwhile = imported(monkeypatch, "meanwhile", code)
        assert getattr(meanwhile, NOISY) is qLogNEHVI
    assert ImportedEarlier is not qEHVI
    assert getattr(meanwhile, NOISY) is original
    assert meanwhile.qEHVI is qEHVI
    assert getattr(from_us, NOISY) is qLogNEHVI


def test_an_inner_block_leaves_the_patch_on():
    with patch_botorch():
        with patch_botorch():
            pass
        assert getattr(logei, NOISY) is qLogNEHVI


@pytest.mark.parametrize("name", ["qEHVI", "qLogEHVI", "qNEHVI", "qLogNEHVI"])
def test_botorchs_factory_builds_ours(name):
    model, X, Y = plain()
    options = {"ref_point": REF, "Y": Y, "constraints": [lambda Z: Z[..., 2]]}
    with patch_botorch():
        acqf = get_acquisition_function(name, model, FIRST_TWO, X, **options)
    assert type(acqf) is getattr(botorch_ehvi3d, name)
    assert acqf.is_exact


def test_isinstance_holds_for_either_kind():
    model, X, _ = plain()
    original = getattr(logei, NOISY)
    theirs = original(model, REF, X[:2], objective=FIRST_TWO)
    with patch_botorch():
        ours = getattr(logei, NOISY)(model, REF, X, objective=FIRST_TWO)
        for acqf in ours, theirs:
            assert isinstance(acqf, original)
            assert isinstance(acqf, getattr(logei, NOISY))
            assert isinstance(acqf, logei.qLogExpectedHypervolumeImprovement)
            assert not isinstance(acqf, ImportedEarlier)


def test_what_builds_on_botorchs_internals_keeps_them():
    (model, X, _), x = plain(), rand(3, 1, 3)
    with patch_botorch():

        class Nothing(multi_objective.qNoisyExpectedHypervolumeImprovement):
            def _compute_qehvi(self, samples, X=None):
                return 0 * super()._compute_qehvi(samples, X)

        values = Nothing(model, REF, X[:2], objective=FIRST_TWO)(x)
        assert torch.equal(values, torch.zeros_like(values))
        inner = hypervolume_knowledge_gradient.qExpectedHypervolumeImprovement
        assert inner is not qEHVI


def test_a_subclass_may_call_its_base_by_name(monkeypatch):
    code = f"""
from {logei.__name__} import {NOISY}

class Shifted({NOISY}):
    def forward(self, X):
        return {NOISY}.forward(self, X) + 1
"""
    model, X, _ = plain()
    earlier = imported(monkeypatch, "earlier", code)
    with patch_botorch():
        for module in earlier, imported(monkeypatch, "later", code):
            acqf = module.Shifted(model, REF, X[:2], objective=FIRST_TWO)
            assert acqf(rand(3, 1, 3)).isfinite().all()


def test_ax_runs_on_ours_and_saves_either_class(monkeypatch):
    built, forward = [], qLogNEHVI.forward
    monkeypatch.setattr(
        qLogNEHVI, "forward", lambda f, X: built.append(f) or forward(f, X)
    )
    X, original = rand(8, 3), getattr(logei, NOISY)
    saved = object_to_json(original)
    with patch_botorch():
        in_ax(Results(X.numpy(), bumps(X, 2).numpy(), [1.0, 1.0]), 1, 0)
        assert object_from_json(dict(saved)) is qLogNEHVI
        assert object_to_json(original) == saved
    assert built[0].is_exact and built[0].uses_fast_posterior
    assert object_from_json(saved) is original
