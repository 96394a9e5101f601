import pytest

from planners.tabular.search import planner


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    """These tasks are solved long before the search would give up, so have it give up sooner."""
    monkeypatch.setattr(planner, "_PATIENT_ROUNDS", 6)
