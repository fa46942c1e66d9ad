import jax
import pytest


@pytest.fixture(scope="module")
def quick_compiling():
    """These tests compile many small functions and run each once, so optimising them would only cost time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
