"""What the built-in kernels are made of, for writing your own.

A step flattens the position, draws its noise, evaluates a proposal, and accepts or rejects it:

>>> import jax
>>> @pytree_dataclass
... class Walk(Kernel):
...     logdensity: LogDensity
...     step_size: float
...
...     def init(self, position, key):
...         return evaluate(self.logdensity, self.cast(position))
...
...     def __call__(self, state, key):
...         x, unravel = ravel(state.position), unravel_like(state.position)
...         noise, (uniform,) = normal_and_uniform(key, x)
...         return accept(state, evaluate(self.logdensity, unravel(x + self.step_size * noise)), 0.0, uniform)
>>> kernel = Walk(lambda position: -0.5 * position["a"] ** 2, 2.4)
>>> state, info = kernel(kernel.init({"a": 0.0}, 0), jax.random.key(1))
>>> bool(0 < info.acceptance_probability <= 1)
True

[Writing a kernel](../writing-a-kernel.md#the-parts) lists the parts by their job. Annotate keys, trees and
numbers with chex's `PRNGKey`, `ArrayTree` and `Numeric`.
"""

# There is no `boundary.guard` here. Parts run inside a kernel, which `run`, `scan` and the rest already call
# behind the boundary; and it would hand `settle` a copy of its kernel.

from mcjax.core.accept import AcceptInfo, accept, conclude
from mcjax.core.accept import MALAInfo as GradientInfo
from mcjax.core.checks import choice as check_choice
from mcjax.core.checks import count as check_count
from mcjax.core.checks import function as check_function
from mcjax.core.checks import is_traced, traceable
from mcjax.core.checks import number as check_number
from mcjax.core.checks import positive as check_positive
from mcjax.core.checks import single as check_single
from mcjax.core.distributions import as_distribution
from mcjax.core.kernel import (
    GradientState,
    Kernel,
    LogDensity,
    LoopKernel,
    State,
    as_kernel,
    differentiate,
    evaluate,
)
from mcjax.core.loops import repeat
from mcjax.core.metric import as_metric
from mcjax.core.positions import as_arrays, conform, leading_size
from mcjax.core.pytree import (
    evolve,
    pytree_dataclass,
    ravel,
    select,
    settle,
    static,
    unravel_like,
)
from mcjax.core.random import key_words, normal_and_uniform, split
from mcjax.core.tunable import Part, Tunable
from mcjax.parts.coordinates import GradientKernel, check_fits, per_coordinate, start
from mcjax.parts.couplings import Couplings, couple_common, couple_sampled, couple_shifted
from mcjax.parts.hamiltonian import Hamiltonian, PhasePoint
from mcjax.parts.pair import NoCouplingError, Pair

__all__ = [
    "AcceptInfo",
    "Couplings",
    "GradientInfo",
    "GradientKernel",
    "GradientState",
    "Hamiltonian",
    "Kernel",
    "LogDensity",
    "LoopKernel",
    "NoCouplingError",
    "Pair",
    "Part",
    "PhasePoint",
    "State",
    "Tunable",
    "accept",
    "as_arrays",
    "as_distribution",
    "as_kernel",
    "as_metric",
    "check_choice",
    "check_count",
    "check_fits",
    "check_function",
    "check_number",
    "check_positive",
    "check_single",
    "conclude",
    "conform",
    "couple_common",
    "couple_sampled",
    "couple_shifted",
    "differentiate",
    "evaluate",
    "evolve",
    "is_traced",
    "key_words",
    "leading_size",
    "normal_and_uniform",
    "per_coordinate",
    "pytree_dataclass",
    "ravel",
    "repeat",
    "select",
    "settle",
    "split",
    "start",
    "static",
    "traceable",
    "unravel_like",
]
