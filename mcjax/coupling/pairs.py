"""Kernels on pairs of chains.

Both chains run the plain kernel's code under one `vmap`, with one key. That alone is the coupling by common
random numbers, and it lets combinators serve pairs as they stand. Each innermost kernel says what more it can
do: see `_declared`.
"""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from mcjax.compose.block import ThinWrapper
from mcjax.compose.cycle import Cycle
from mcjax.core import checks
from mcjax.core.fence import fenced
from mcjax.core.kernel import Kernel, _Adopted, as_kernel
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, select, settle, static
from mcjax.core.random import Key
from mcjax.coupling.distributions import MAX_PROPOSALS, equal
from mcjax.parts import Couplings, NoCouplingError, Pair, couple_common
from mcjax.parts.couplings import Step
from mcjax.parts.pair import AXIS, halves

_NAMES = ("common", "reflection", "maximal", "metropolis")
_CACHE_ROUNDING = 64  # in units of the last place; more than that only delays a meeting


@runtime_checkable
class _CouplesPairs(Protocol):
    def coupled_step(self, first: Any, second: Any, key: Key) -> tuple[Step, Step]: ...


def _declared(kernel: Kernel, name: str) -> Any:
    """The kernel's `ways_to_couple`, `meeting_kernel` or `coupled_parts`; None if it has none.

    A subclass with a step of its own is another kernel, which its parent's word does not cover.
    """
    for cls in type(_unwrap(kernel)).__mro__:
        if name in vars(cls):
            return getattr(_unwrap(kernel), name)
        if "__call__" in vars(cls):
            break
    return None


def _ways(kernel: Kernel) -> Couplings:
    method = _declared(kernel, "ways_to_couple")
    return method() if method else {}


def _supplied(coupling: Callable[[Any, Any, Key], Any], pair: Pair, state: Any, key: Key) -> Step:
    """A coupling that the user wrote for whole pairs."""
    with checks.traceable("The coupling"):
        steps = coupling(*pair.both(state), key)
    if not (
        type(steps) is tuple and len(steps) == 2 and all(type(s) is tuple and len(s) == 2 for s in steps)
    ):
        raise TypeError("A coupling must return ((first state, first info), (second state, second info)).")
    return pair.own(*steps)


def _unwrap(kernel: Kernel) -> Any:
    return kernel.kernel if isinstance(kernel, _Adopted) else kernel


@pytree_dataclass
class WithCoupling(ThinWrapper):
    """A kernel together with the way to couple it. Run alone, it is just that kernel.

    Args:
        kernel: any kernel. For a combinator such as `Cycle` or `Block`, a name holds for every part.
        coupling: a name, or a function. "common" gives both chains the same key, which is valid for
            every kernel, but need not make them meet. "reflection", "maximal" and "metropolis" share a
            proposal or a draw, in the kernels whose `ways_to_couple()` lists them.
            A function is called as `coupling(kernel, first, second, key)` on two states, and returns
            `(state, info), (state, info)`, each with the law of the kernel's own step.
        max_proposals: the bound on the rejection loop of "maximal".

    >>> import mcjax
    >>> kernel = WithCoupling(mcjax.RandomWalk(lambda x: -abs(x), 1.0), "maximal")
    >>> type(Coupled(kernel).kernel.kernel).__name__
    'RandomWalk'
    """

    kernel: Any
    coupling: Any = None
    _: KW_ONLY
    max_proposals: int = static(default=MAX_PROPOSALS)

    def __post_init__(self) -> None:
        if self.coupling is not None and not callable(self.coupling):
            checks.choice("coupling", self.coupling, _NAMES)
        max_proposals = min(checks.count("max_proposals", self.max_proposals), 2**31 - 2)
        settle(self, kernel=as_kernel(self.kernel), max_proposals=max_proposals)

    def __call__(self, state: Any, key: Key) -> tuple[Any, Any]:
        return self.kernel(state, key)


@pytree_dataclass
class _Side(WithCoupling):
    """One chain's half of a coupled step."""

    @property
    def is_forgetful(self) -> bool:
        """Whether its state follows from its position. An unknown kernel may hold a momentum."""
        return bool(_declared(self.kernel, "ways_to_couple")) and type(self.kernel).refresh is Kernel.refresh

    def step(self) -> Callable[[Pair, Any, Key], Step]:
        kernel, name = _unwrap(self.kernel), self.coupling
        if callable(name):
            return functools.partial(_supplied, functools.partial(name, kernel))
        if name is None and isinstance(kernel, _CouplesPairs):
            return functools.partial(_supplied, kernel.coupled_step)
        ways = couple_common(self.kernel) if name == "common" else _ways(self.kernel)
        if (chosen := name or next(iter(ways), "")) not in ways:
            raise NoCouplingError(
                f"{type(kernel).__name__} has no {'default' if name is None else repr(name)} coupling. "
                "Wrap it in WithCoupling(kernel, coupling), with a function of your own or one of "
                f"{', '.join(map(repr, dict.fromkeys(['common', *ways])))}; or give it a method "
                "ways_to_couple() that returns mcjax.parts.couple_shifted(...) or couple_sampled(...)."
            )
        return ways[chosen]

    def __call__(self, state: Any, key: Key) -> tuple[Any, Any]:
        return self.step()(Pair(self.max_proposals), state, key)


def _is_choice(kernel: Kernel) -> bool:
    return type(kernel).__call__ is WithCoupling.__call__


def _map_parts(function: Callable[[tuple[Kernel, ...]], Any], kernel: Kernel) -> Kernel | None:
    """A combinator with `function(parts)` for its parts; None for any other kernel."""
    field = _declared(kernel, "coupled_parts")
    if field is None or isinstance(kernel, _CouplesPairs | _Adopted):
        return None
    held = vars(kernel)[field]
    parts = tuple(function(held if isinstance(held, tuple) else (held,)))
    return evolve(kernel, **{field: parts if isinstance(held, tuple) else parts[0]})


def _with_meetings(kernel: Any) -> Kernel:
    """Trajectories draw chains together but never to one point, so a kernel that can do so follows them."""
    if _is_choice(kernel):
        return kernel if kernel.coupling is not None else evolve(kernel, kernel=_with_meetings(kernel.kernel))
    if (meeting := _declared(kernel, "meeting_kernel")) and not isinstance(_unwrap(kernel), _CouplesPairs):
        return Cycle(kernel, meeting())

    def each(parts: tuple[Kernel, ...]) -> list[Kernel]:
        can_meet = any("reflection" in _ways(part) for part in parts)
        return [p if can_meet and _declared(p, "meeting_kernel") else _with_meetings(p) for p in parts]

    return _map_parts(each, kernel) or kernel


def _as_sides(kernel: Any, found: list[_Side], choice: WithCoupling | None = None) -> Kernel:
    """The kernel with a `_Side` around each of its innermost parts, which are also added to `found`."""
    if _is_choice(kernel):
        return _as_sides(kernel.kernel, found, kernel)
    choice = choice or WithCoupling(kernel)

    def each(parts: tuple[Kernel, ...]) -> list[Kernel]:
        return [_as_sides(part, found, choice) for part in parts]

    if not callable(choice.coupling) and (whole := _map_parts(each, kernel)):
        return whole
    found.append(_Side(kernel, choice.coupling, max_proposals=choice.max_proposals))
    return found[-1]


def _same_memory(first: Any, second: Any) -> jax.Array:
    """Whether two states are equal, but for the rounding in their caches."""

    def agree(path: tuple[Any, ...], a: jax.Array, b: jax.Array) -> Any:
        names = {jax.tree_util.keystr((entry,), simple=True) for entry in path}
        if "gradient" in names:
            return True
        if "logdensity" in names:  # it may be a noisy estimate, which is no cache
            slack = _CACHE_ROUNDING * jnp.finfo(jnp.result_type(a, 1.0)).eps
            return jnp.allclose(a, b, rtol=slack, atol=slack)
        return jnp.all(a == b)

    return jnp.array(jax.tree.leaves(jax.tree.map_with_path(agree, first, second))).all()


class PairState(NamedTuple):
    first: Any
    second: Any
    met: jax.Array

    @property
    def position(self) -> tuple[PyTree, PyTree]:
        return getattr(self.first, "position", self.first), getattr(self.second, "position", self.second)


class PairInfo(NamedTuple):
    first: Any
    second: Any
    met: jax.Array


@pytree_dataclass
class Coupled(Kernel):
    """The kernel on pairs in which each chain alone follows `kernel`, and the two tend to meet.

    Its position is a tuple of two positions. Its state and its info have the fields `first`, `second`
    and `met`. Chains that have met stay together.

    Args:
        kernel: a plain kernel. One that has no coupling raises `NoCouplingError`; `WithCoupling` supplies
            or changes one. `HMC` or `NUTS` is followed by a random walk of a twentieth of its step size, in
            which the chains can meet, unless a kernel with the "reflection" coupling stands beside it. The
            attribute `kernel` shows what each chain follows.

    >>> import mcjax
    >>> coupled = Coupled(mcjax.RandomWalk(lambda x: -0.5 * x**2, scale=2.0))
    >>> pair, (draws, info) = mcjax.scan(coupled, coupled.init((-5.0, 5.0), 0), 1, 100)
    >>> bool(pair.met), bool(pair.first.position == pair.second.position)
    (True, True)
    """

    kernel: Any

    def __post_init__(self) -> None:
        plain = self.kernel.kernel if isinstance(self.kernel, Coupled) else self.kernel
        settle(self, kernel=_with_meetings(as_kernel(plain)))
        for side in self._sides():
            side.step()  # raises now, before anything is compiled

    def _sides(self) -> list[_Side]:
        found: list[_Side] = []
        _as_sides(self.kernel, found)
        return found

    def cast(self, position: PyTree) -> PyTree:
        if not isinstance(position, tuple) or len(position) != 2:
            raise TypeError("A coupled kernel's position must be a tuple (first, second) of two positions.")
        first, second = map(self.kernel.cast, position)
        kinds = [jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", x) for x in (first, second)]
        if kinds[0] != kinds[1]:
            raise ValueError(f"The two positions of a pair must be alike, but are {kinds[0]} and {kinds[1]}.")
        return first, second

    def init(self, position: PyTree, key: Key) -> PairState:
        return self._join(*(self.kernel.init(x, key) for x in self.cast(position)))

    def _join(self, first: Any, second: Any, met: Any = False) -> PairState:
        """Two states of the plain kernel as a pair."""
        forgetful = all(side.is_forgetful for side in self._sides())

        def compare(pair: PairState) -> PairState:
            same = equal(*pair.position) & (forgetful or _same_memory(pair.first, pair.second))
            met = pair.met | same
            return PairState(pair.first, select(met, pair.first, pair.second), met)

        return fenced(compare, PairState(first, second, jnp.asarray(met)))  # so `met` is of what is returned

    def draw(self, state: PairState) -> PyTree:
        return self.kernel.draw(state.first), self.kernel.draw(state.second)

    def __call__(self, state: PairState, key: Key) -> tuple[PairState, PairInfo]:
        step = jax.vmap(_as_sides(self.kernel, []).__call__, (0, None), axis_name=AXIS)
        states, infos = step(jax.tree.map(lambda *two: jnp.stack(two), state.first, state.second), key)
        pair = self._join(*halves(states), state.met)
        return pair, PairInfo(*halves(infos), pair.met)
