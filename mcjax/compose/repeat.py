"""Several steps as one."""

from typing import Any

import jax

from mcjax.compose.block import ThinWrapper
from mcjax.compose.contracts import PartState
from mcjax.compose.handover import condense
from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, as_kernel
from mcjax.core.pytree import pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.core.tunable import Part, made_of


@pytree_dataclass
class Repeat(ThinWrapper):
    """Apply a kernel `num_steps` times: Pⁿ. It is compiled once, whatever the number.

    The state is the kernel's own. The info is that of the last turn, except that it flags the trouble
    and counts the gradients of every turn.

    Args:
        kernel: any kernel.
        num_steps: the turns in one step.

    >>> import mcjax
    >>> kernel = Repeat(mcjax.MALA(lambda x: -0.5 * x**2, step_size=0.5), 10)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> int(info.num_gradients)
    10
    """

    kernel: Kernel
    num_steps: int = static()

    tunable = made_of(Part("kernel"))
    coupled_parts = "kernel"

    def __post_init__(self) -> None:
        settle(self, kernel=as_kernel(self.kernel), num_steps=checks.count("num_steps", self.num_steps))

    def __call__(self, state: PartState, key: Key) -> tuple[PartState, Any]:
        state, infos = jax.lax.scan(self.kernel.__call__, state, random.split(key, self.num_steps))
        return state, condense(infos)
