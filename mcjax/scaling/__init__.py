"""How a kernel's cost grows with the dimension, when it is tuned at each."""

from mcjax.core import boundary as _boundary
from mcjax.scaling.curves import Curve, Scaling
from mcjax.scaling.study import sweep

__all__ = ["Curve", "Scaling", "sweep"]

_boundary.guard(__name__)
