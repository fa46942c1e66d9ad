"""Fast, differentiable epidemic models. The public names are listed in `__init__.pyi`."""

import lazy_loader

from epijax.runtime.settings import configure_jax

__version__ = "0.1.0"

configure_jax()

# Names load on first use, so that reading a file or asking for help never waits for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
