import gc
import os
from pathlib import Path

import pytest
from jaxtyping import install_import_hook

os.environ["EPIJAX_CACHE"] = "0"  # the command must not write to the home folder
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import epijax  # sets float64 before any test imports JAX

# Types and array shapes are checked at run time where arrays cross a folder's edge. Modules that take raw user
# input are left out, as they raise their own errors; so are helpers that tracing calls thousands of times.
SHAPE_CHECKED = [
    "epijax.solve.engine",
    "epijax.solve.accuracy",
    "epijax.solve.refinement",
    "epijax.solve.families.dispatch",
    "epijax.solve.steppers.fixed",
    "epijax.solve.steppers.reference",
    "epijax.analysis.linearisation",
    "epijax.analysis.operators",
    "epijax.control.problem.reference",
    "epijax.control.solver.lagrangian",
    "epijax.control.verification",
    "epijax.uncertainty.sketch",
]
install_import_hook(SHAPE_CHECKED, "beartype.beartype")

gc.set_threshold(200_000)  # tracing makes millions of objects that stay in use


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("EPIJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs public data: set EPIJAX_DATA to the folder that holds it")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a function for compiling."""
    import jax.monitoring

    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def school():
    """The boarding-school posterior."""
    from benchmarks.workloads import school_problem

    return epijax.sample(*school_problem(), seed=0)


@pytest.fixture(scope="session")
def italy(public_data):
    """The posterior for Italy's first wave."""
    from benchmarks.workloads import italy_cases, italy_problem

    return epijax.sample(*italy_problem(italy_cases(public_data)), seed=0)
