import sys

import pytest


@pytest.fixture(autouse=True)
def quick_children(monkeypatch):
    """Idle threads that other tests left behind would make each reader a new interpreter."""
    monkeypatch.setattr("mltisys.interop.isolation._can_fork", lambda: sys.platform == "linux")
