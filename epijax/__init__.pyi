from . import models as models
from .core.errors import EpijaxError as EpijaxError
from .core.errors import EpijaxWarning as EpijaxWarning
from .core.errors import InputError as InputError
from .core.errors import SolveError as SolveError
from .core.flows import Flow as Flow
from .core.flows import Infection as Infection
from .core.flows import State as State
from .core.model import Model as Model
from .core.model import Parameter as Parameter
from .core.parameters import with_parameters as with_parameters
from .core.schedules import Ramp as Ramp
from .core.schedules import Schedule as Schedule
from .core.schedules import Seasonal as Seasonal
from .core.schedules import Spline as Spline
from .core.schedules import Steps as Steps
from .core.trajectory import Status as Status
from .core.trajectory import Trajectory as Trajectory
from .inference.priors import SameAs as SameAs
from .inference.processes import RandomWalk as RandomWalk
from .solve.simulate import simulate as simulate
from .solve.sweep import sweep as sweep

__version__: str
