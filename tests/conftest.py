import os
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from lpbandit.support import budget

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def fake_clock(monkeypatch):
    """The budget's clock moves on by `step` seconds each time it is read."""
    clock = SimpleNamespace(now=0.0, step=0.01)

    def monotonic():
        clock.now += clock.step
        return clock.now

    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=monotonic))
    return clock
