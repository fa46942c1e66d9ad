import jax
import pytest


@pytest.fixture(autouse=True)
def _quick_compilation():
    """These problems are tiny, so optimising their code takes far longer than running it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
