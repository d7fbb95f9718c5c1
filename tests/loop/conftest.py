import pytest

from botorch_ehvi3d.loop.proposal import predicted_front, strategies


@pytest.fixture
def short_searches(monkeypatch):
    """For tests of the bookkeeping, to which the quality of a proposal is no matter."""
    monkeypatch.setattr(predicted_front, "_GENERATIONS", 1)
    monkeypatch.setattr(strategies, "_MOEAD_GENERATIONS", 2)
    monkeypatch.setattr(strategies, "_MAX_STEPS", 3)
