import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import epijax  # noqa: F401  (sets float64 before any test imports JAX)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("EPIJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs public data: set EPIJAX_DATA to the folder that holds it")
    return Path(folder)
