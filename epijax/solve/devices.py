"""Former home of names that are now in `runtime`."""

from epijax.runtime.kernels import compiled as compiled
from epijax.runtime.threads import next_device as next_device
