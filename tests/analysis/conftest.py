import jax
import pytest

_RUN_MANY_TIMES = ("test_verbs.py", "test_extension.py")


@pytest.fixture(autouse=True, scope="module")
def quick_compiling(request):
    """Code that runs once takes far longer to optimise than to run. Fits and plans run theirs many times."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", before or request.path.name not in _RUN_MANY_TIMES)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
