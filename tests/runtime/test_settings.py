import gc
import os
import subprocess
import sys

import pytest

from epijax.runtime.settings import without_collecting_garbage


@pytest.mark.parametrize(("chosen", "is_asynchronous"), [({}, False), ({"JAX_CPU_ENABLE_ASYNC_DISPATCH": "1"}, True)])
def test_dispatch_is_synchronous_unless_the_user_asks(chosen, is_asynchronous):
    program = "import epijax.runtime.arrays, jax; print(jax.config.read('jax_cpu_enable_async_dispatch'))"
    environment = {name: value for name, value in os.environ.items() if "DISPATCH" not in name} | chosen
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == str(is_asynchronous)


def test_garbage_collection_is_left_as_it_was_found():
    with pytest.raises(KeyError), without_collecting_garbage():
        with without_collecting_garbage():
            pass
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()
