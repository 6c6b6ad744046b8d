import pytest

from repeater_gym.exact import grid


@pytest.fixture
def solved(monkeypatch):
    """The chains that sweeps solve from here on."""
    chains, solve = [], grid.solve
    monkeypatch.setattr(
        grid, "solve", lambda chain, **more: chains.append(chain) or solve(chain, **more)
    )
    return chains
