"""What a rule of warm-up is, and what it sees.

Rules compute with `chains.xp`. Under `jit` and on devices that is `jax.numpy`, and they are part of a pure
kernel. On one CPU it is NumPy wherever it can be, which spares seconds of compilation.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.display import displayed
from mcjax.core.jaxprs import opened
from mcjax.core.metric import Identity, Metric
from mcjax.core.pytree import PyTree, namespace, ravel, select
from mcjax.core.tunable import Settings, Tunable, setting

T = TypeVar("T")


@displayed
class Stage(NamedTuple):
    """Where a step falls in the schedule of windows. Each field is a scalar, traced or not."""

    num_steps: Any
    """Taken so far, this one included."""
    window: Any
    """The number of windows before this one in the schedule."""
    length: Any
    """The steps taken in this window."""
    exploring: Any
    """The chains may still be far from the mass."""
    ends_window: Any
    """Slow settings, such as the metric, should now be set from this window's steps."""
    may_repeat: Any
    """The window will be run again if a rule asks for that."""
    final: Any
    """The last window has ended. Only fast settings, such as the step size, should still move."""
    restart_length: Any = 0
    """If a rule may now ask for a restart, the steps in the longest window to come; otherwise 0."""


class Advice(NamedTuple):
    """What a rule asks for. A rule that only sets fields may return the settings alone."""

    settings: Settings
    repeat: Any = False
    """At a window's end: too much has changed, so run it again."""
    restart: Any = False
    """Call `Rule.reshape`, and go back to the end of the exploration; see `Stage.restart_length`."""
    provisional: Any = False
    """The next steps serve only to gather points, so they should be cheap."""
    sources: Any = None
    """At a window's end: for each chain, the one whose state it should go on from."""
    log_paces: Any = None
    """While exploring: for each chain, the log of the factor on its steps."""
    enough: Any = False
    """At a window's end: freeze now, unless the caller gave the length or a rule asks for more."""
    unsettled: Any = False
    """At a window's end: all is not well, but go on. If it is the last window, the caller is warned."""


def merged(earlier: Advice, later: Advice) -> Advice:
    """Both pieces of advice as one. Where they differ, `later` holds."""
    return Advice(
        earlier.settings | later.settings,
        earlier.repeat | later.repeat,
        earlier.restart | later.restart,
        earlier.provisional | later.provisional,
        earlier.sources if later.sources is None else later.sources,
        earlier.log_paces if later.log_paces is None else later.log_paces,
        earlier.enough | later.enough,
        earlier.unsettled | later.unsettled,
    )


class _kept_on_host(cached_property[Any]):
    """A tracer cannot be kept: it may have been made inside a branch."""

    def __get__(self, chains: Any, owner: Any = None) -> Any:
        return super().__get__(chains, owner) if chains is None or chains.xp is np else self.func(chains)


@displayed
@dataclasses.dataclass
class Chains:
    """One kernel's share of a step of all chains. Arrays have a leading chain axis.

    Attributes:
        kernel: with all the settings so far, those of earlier rules in this step included.
        mover: the kernel as it took the step.
        tunable: what it declares, with the caller's `target_acceptance`, and no metric if that is to be kept.
        metric_kind: the caller's `metric`.
        states: after the step.
        info: of the step; None outside `update`.
        stage: of the schedule.
        advice: of the earlier rules in this step.
        share: the fraction of the chains in which the kernel ran. Those stand in for the others.
        log_paces: the logs of the chains' own factors on the step; None inside a combinator.
    """

    kernel: Any
    mover: Any
    tunable: Tunable
    metric_kind: str
    states: Any
    info: Any
    stage: Stage
    advice: Advice
    share: Any = 1.0
    log_paces: Any = None

    @cached_property
    def xp(self) -> Any:
        """`numpy` or `jax.numpy`."""
        return namespace(self.stage.num_steps)

    @cached_property
    def num_chains(self) -> int:
        """How many there are."""
        return len(jax.tree.leaves(self.states)[0])

    @_kept_on_host
    def positions(self) -> Any:
        """As (chain, d), in the widest precision at hand."""
        return self.xp.asarray(ravel(self.states.position, batch_axes=1), float)

    @_kept_on_host
    def gradients(self) -> Any:
        """Likewise; None if the states hold none."""
        gradient = setting(self.states, "gradient")
        return None if gradient is None else self.xp.asarray(ravel(gradient, batch_axes=1), float)

    @_kept_on_host
    def acceptance(self) -> Any:
        """Each chain's acceptance probability, or the kernel's own `signal`; None if the info has none."""
        chances = setting(self.info, self.tunable.signal)
        if chances is None:
            return None
        chances = self.xp.asarray(chances, float)
        return chances if chances.ndim == 1 else chances.reshape(len(chances), -1).mean(1)

    @_kept_on_host
    def failed(self) -> Any:
        """Whether each chain's trajectory diverged or left the support; None for a kernel without any."""
        if (failed := setting(self.info, "diverged")) is not None:
            for reason in "left_support", "nonfinite":
                failed = failed if (flags := setting(self.info, reason)) is None else failed | flags
        return failed

    @property
    def step(self) -> Any:
        """The value of the kernel's step."""
        return setting(self.kernel, self.tunable.step or "")

    def metric_of(self, kernel: Any) -> Metric:
        """That of `kernel` or `mover`, if it is being fitted; otherwise the identity."""
        metric = setting(kernel, self.tunable.metric or "")
        return Identity() if metric is None else metric


class Rule:
    """One piece of warm-up: it keeps a memory, a pytree of fixed shapes, and from that it sets fields.

    Warm-up gives every kernel inside a composed one its own memory of each rule that suits it.

    >>> class Shrink(Rule):
    ...     def update(self, memory, chains):
    ...         return memory, {"step_size": chains.step * chains.xp.exp(chains.acceptance.mean() - 0.6)}
    """

    def suits(self, chains: Chains) -> bool:
        """Whether the rule applies to this kernel. By default, if that has a step."""
        return chains.tunable.step is not None

    def init(self, chains: Chains) -> tuple[PyTree, Settings | Advice]:
        """The first memory, and a first value for each field that the rule will set, other than the step."""
        return (), {}

    def update(self, memory: Any, chains: Chains) -> tuple[PyTree, Settings | Advice]:
        """The memory after a step, and the settings for the next."""
        raise NotImplementedError(f"{type(self).__name__} must define update(memory, chains).")

    def reshape(self, memory: Any, chains: Chains) -> tuple[PyTree, Settings | Advice]:
        """The memory and settings after any rule has asked for a restart. Their shapes may change.

        It is never traced, so it may branch on values.
        """
        return memory, {}

    def freeze(self, memory: Any, chains: Chains) -> Settings:
        """The settings to sample with, where they differ from the last ones."""
        return {}


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, whether or not it is traced."""
    if isinstance(condition, jax.Array):
        return jax.lax.cond(condition, change, lambda same: same, value)
    return change(value) if condition else value


def seldom(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`when`, for a dear change. Under `vmap` a plain `cond` always runs it; this, only if a member asks."""
    if not isinstance(condition, jax.Array):
        return change(value) if condition else value
    # What the change closes over must become arguments, for `vmap` to see.
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, value))
    traced = jax.make_jaxpr(lambda leaves: change(jax.tree.unflatten(structure, leaves)))(leaves)
    jaxpr, constants = opened(traced)

    def changed(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves)

    @jax.custom_batching.custom_vmap
    def branch(condition: jax.Array, constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.lax.cond(condition, changed, lambda _, same: same, constants, leaves)

    @branch.def_vmap
    def _(size: int, batched: list[Any], *given: Any) -> tuple[list[Any], list[bool]]:
        axes = tuple(jax.tree.map(lambda has_axis: 0 if has_axis else None, batched))
        old = jax.vmap(lambda *given: given[2], axes, axis_size=size)(*given)
        each = jax.vmap(lambda asks, *rest: select(asks, changed(*rest), rest[1]), axes, axis_size=size)
        return jax.lax.cond(given[0].any(), lambda: each(*given), lambda: old), [True] * len(old)

    return jax.tree.unflatten(structure, branch(condition, constants, leaves))


def written(array: Any, index: Any, values: Any) -> Any:
    """An array of a rule's memory, with new values at an index."""
    if isinstance(array, np.ndarray):
        array[index] = values  # in place: the host's loop holds the only reference, and a copy would be large
        return array
    return array.at[index].set(values.astype(array.dtype))


def median(xp: Any, values: Any) -> Any:
    """The upper median over chains. NumPy's own is several times slower on small arrays."""
    return xp.sort(values, axis=0)[len(values) // 2]


def finite(xp: Any, value: Any) -> Any:
    """The value, or 0 where it is NaN or infinite. NumPy's `nan_to_num` is ten times slower."""
    return xp.where(xp.isfinite(value), value, 0)


def norms(xp: Any, rows: Any) -> Any:
    return xp.sqrt(xp.einsum("ij,ij->i", rows, rows))


def forgetting(num_chains: int) -> float:
    """The weight of one step in a running mean over chains. Fewer chains need more steps."""
    return min(0.005 + num_chains / 1000, 0.1)
