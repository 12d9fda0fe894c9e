"""Fixtures that every test may use."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(items):
    if not SHARED.is_dir():
        for item in items:
            if item.get_closest_marker("shared"):
                item.add_marker(pytest.mark.skip(reason="../shared is not there"))


@pytest.fixture
def relaxed_first(monkeypatch):
    """The default method without its first local solve, which would prove most small feeders by itself."""
    monkeypatch.setattr("feeder3ph.certify.search.applies", lambda model: False)


@pytest.fixture
def shared():
    """The folder of public feeders and studies. A test that uses it is marked `shared`."""
    return SHARED
