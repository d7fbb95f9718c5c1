import pytest

from botorch_ehvi3d.propose import candidates, point_by_point, search


@pytest.fixture
def short_searches(monkeypatch):
    """For tests of the bookkeeping, to which the quality of a proposal is no matter."""
    monkeypatch.setattr(candidates, "_GENERATIONS", 1)
    monkeypatch.setattr(search, "_MOEAD_GENERATIONS", 2)
    monkeypatch.setattr(
        point_by_point, "_EFFORT", point_by_point._EFFORT._replace(steps=3)
    )
