from . import models as models
from .core.errors import EpijaxError as EpijaxError
from .core.errors import EpijaxWarning as EpijaxWarning
from .core.errors import InputError as InputError
from .core.errors import SolveError as SolveError

__version__: str
