import io
import warnings

import pytest

from epijax.data.read import read_cases
from epijax.runtime.errors import EpijaxWarning


@pytest.fixture
def read():
    """`read_cases` on text or bytes. It must warn of `warns`, and of nothing if that is not given."""

    def run(content, warns=None, **keywords):
        source = io.BytesIO(content.encode() if isinstance(content, str) else content)
        if warns:
            with pytest.warns(EpijaxWarning, match=warns):
                return read_cases(source, **keywords)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return read_cases(source, **keywords)

    return run
