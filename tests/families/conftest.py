import jax
import pytest


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    """Code that runs once takes far longer to optimise than to run. Fits and plans run theirs many times."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", before or request.path.name != "test_verbs.py")
    yield
    jax.config.update("jax_disable_most_optimizations", before)
