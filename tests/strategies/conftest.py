import jax
import pytest


@pytest.fixture
def sabotage(monkeypatch):
    """Replace a part of the sampler by a wrong one, which no compiled program may outlive."""
    jax.clear_caches()
    yield monkeypatch.setattr
    jax.clear_caches()
