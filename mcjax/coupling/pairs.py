"""Kernels on pairs of chains."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.compose.block import Block, ThinWrapper
from mcjax.compose.cycle import Cycle
from mcjax.compose.gibbs import Gibbs
from mcjax.compose.mixture import Mixture, ProposalMixture
from mcjax.compose.repeat import Repeat
from mcjax.compose.sweep import Sweep
from mcjax.compose.transformed import Transformed
from mcjax.core import checks
from mcjax.core.fence import fenced
from mcjax.core.kernel import Kernel, _Adopted, as_kernel
from mcjax.core.pytree import PyTree, evolve, pytree_dataclass, select, settle, static
from mcjax.core.random import Key
from mcjax.coupling import sides
from mcjax.coupling.distributions import MAX_PROPOSALS, equal
from mcjax.coupling.errors import NoCouplingError
from mcjax.coupling.gaussian import gaussian_sweep
from mcjax.mcmc.autoregressive import Autoregressive
from mcjax.mcmc.finite_gibbs import FiniteGibbs
from mcjax.mcmc.gaussian_gibbs import GaussianGibbs
from mcjax.mcmc.hmc import HMC
from mcjax.mcmc.independence import Independence
from mcjax.mcmc.langevin import MALA
from mcjax.mcmc.metropolis_hastings import MetropolisHastings
from mcjax.mcmc.nuts import NUTS
from mcjax.mcmc.random_walk import RandomWalk

_SHIFTS = {None: sides.reflection, "reflection": sides.reflection, "maximal": sides.maximal_shift}
_PROPOSALS = {None: sides.maximal_proposal, "maximal": sides.maximal_proposal}
# Each kernel's couplings besides "common"; None is its default. All of these remember only their position.
_COUPLINGS: dict[type, dict[str | None, Callable[..., Any]]] = {
    RandomWalk: _SHIFTS,
    MALA: _SHIFTS,
    Autoregressive: _SHIFTS,
    HMC: {None: sides.common},
    NUTS: {None: sides.common},
    MetropolisHastings: _PROPOSALS,
    ProposalMixture: _PROPOSALS,
    Independence: {None: sides.common},
    FiniteGibbs: {None: sides.common},
    GaussianGibbs: {None: gaussian_sweep},
    Gibbs: {None: sides.common, "metropolis": sides.metropolis},
}
_NAMES = ("common", "reflection", "maximal", "metropolis")
_CACHE_ROUNDING = 64  # in units of the last place; more than that only delays a meeting
_WALK_SCALE = 0.05  # in leapfrog steps: it leaves HMC's law almost as it was, and is nearly always accepted


def _is(kernel: Any, *classes: type) -> bool:
    """A subclass with a step of its own is another kernel, which the parent's coupling would not follow."""
    return any(isinstance(kernel, cls) and type(kernel).__call__ is cls.__call__ for cls in classes)


def _unwrap(kernel: Kernel) -> Any:
    return kernel.kernel if isinstance(kernel, _Adopted) else kernel


@pytree_dataclass
class WithCoupling(ThinWrapper):
    """A kernel together with the way to couple it. Run alone, it is just that kernel.

    Args:
        kernel: any kernel. For a combinator such as `Cycle` or `Block`, a name holds for every part.
        coupling: a name, or a function. "common" gives both chains the same key, which is valid for
            every kernel, but need not make them meet. "reflection" (`RandomWalk`, `MALA`,
            `Autoregressive`) and "maximal" (these, `MetropolisHastings` and `ProposalMixture`) share a
            proposal as often as can be. "metropolis" offers the first chain's draw to the second; it
            is the default for a `Gibbs` update that has a `logdensity`.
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
    """One chain's half of a coupled step; see `sides`."""

    @property
    def unwrapped(self) -> Any:
        return _unwrap(self.kernel)

    @property
    def couplings(self) -> dict[str | None, Callable[..., Any]]:
        return next((table for cls, table in _COUPLINGS.items() if _is(self.kernel, cls)), {})

    @property
    def step(self) -> Callable[..., Any]:
        kernel, coupling = self.unwrapped, self.coupling
        if callable(coupling) or (coupling is None and hasattr(kernel, "coupled_step")):
            return sides.supplied
        if coupling is None and "metropolis" in self.couplings and kernel.logdensity is not None:
            coupling = "metropolis"
        options = {"common": sides.common, **self.couplings}
        if coupling not in options:
            raise NoCouplingError(
                f"{type(kernel).__name__} has no {'default' if coupling is None else repr(coupling)} "
                "coupling. Wrap it in WithCoupling(kernel, coupling), with a function of your own or one of "
                f"{', '.join(repr(name) for name in options if name)}; or give it a method "
                "coupled_step(first, second, key)."
            )
        if options[coupling] is sides.metropolis and kernel.logdensity is None:
            raise NoCouplingError(
                "The 'metropolis' coupling needs the joint density: Gibbs(..., logdensity=)."
            )
        if options[coupling] is sides.maximal_proposal and getattr(kernel, "log_proposal", ()) is None:
            raise NoCouplingError(
                "Coupling MetropolisHastings needs a normalised log_proposal, even if symmetric, not None."
            )
        return options[coupling]

    def __call__(self, state: Any, key: Key) -> tuple[Any, Any]:
        return self.step(self, state, key)


def _map_parts(function: Callable[[Kernel], Kernel], kernel: Any) -> Kernel | None:
    """A combinator with `function` applied to its parts; None for any other kernel."""
    if hasattr(kernel, "coupled_step"):
        return None
    if _is(kernel, Cycle, Mixture):
        return evolve(kernel, kernels=tuple(map(function, kernel.kernels)))
    # A sweep's settings name the fields of its kernel, which wrapping that kernel would hide.
    if _is(kernel, Block, Repeat, Transformed) or (_is(kernel, Sweep) and not kernel.settings):
        return evolve(kernel, kernel=function(kernel.kernel))
    return None


def _add_walks(kernel: Any) -> Kernel:
    """Trajectories draw chains together but never to one point, so a short random walk follows them."""
    if _is(kernel, WithCoupling):
        return kernel if kernel.coupling is not None else evolve(kernel, kernel=_add_walks(kernel.kernel))
    if _is(kernel, HMC, NUTS) and not hasattr(kernel, "coupled_step"):
        return Cycle(
            kernel, RandomWalk(kernel.logdensity, _WALK_SCALE * kernel.step_size, metric=kernel.metric)
        )
    has_walk = _is(kernel, Cycle, Mixture) and any(_is(part, RandomWalk, MALA) for part in kernel.kernels)
    return (
        _map_parts(lambda part: part if has_walk and _is(part, HMC, NUTS) else _add_walks(part), kernel)
        or kernel
    )


def _as_sides(kernel: Any, found: list[_Side], choice: WithCoupling | None = None) -> Kernel:
    """The kernel with a `_Side` around each of its innermost parts, which are also added to `found`."""
    if _is(kernel, WithCoupling):
        return _as_sides(kernel.kernel, found, kernel)
    choice = choice or WithCoupling(kernel)
    if not callable(choice.coupling) and (whole := _map_parts(lambda k: _as_sides(k, found, choice), kernel)):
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
            or changes one. Unless a `RandomWalk` or `MALA` stands beside it, `HMC` or `NUTS` is followed by
            a random walk of a twentieth of its step size, in which the chains can meet. The attribute
            `kernel` shows what each chain follows.

    >>> import mcjax
    >>> coupled = Coupled(mcjax.RandomWalk(lambda x: -0.5 * x**2, scale=2.0))
    >>> pair, (draws, info) = mcjax.scan(coupled, coupled.init((-5.0, 5.0), 0), 1, 100)
    >>> bool(pair.met), bool(pair.first.position == pair.second.position)
    (True, True)
    """

    kernel: Any

    def __post_init__(self) -> None:
        plain = self.kernel.kernel if isinstance(self.kernel, Coupled) else self.kernel
        settle(self, kernel=_add_walks(as_kernel(plain)))
        for side in self._sides():
            side.step  # noqa: B018 (raises now, before anything is compiled)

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
        forgetful = all(side.couplings for side in self._sides())  # an unknown kernel may hold a momentum

        def compare(pair: PairState) -> PairState:
            same = equal(*pair.position) & (forgetful or _same_memory(pair.first, pair.second))
            met = pair.met | same
            return PairState(pair.first, select(met, pair.first, pair.second), met)

        return fenced(compare, PairState(first, second, jnp.asarray(met)))  # so `met` is of what is returned

    def draw(self, state: PairState) -> PyTree:
        return self.kernel.draw(state.first), self.kernel.draw(state.second)

    def __call__(self, state: PairState, key: Key) -> tuple[PairState, PairInfo]:
        step = jax.vmap(_as_sides(self.kernel, []).__call__, (0, None), axis_name=sides.PAIR)
        states, infos = step(jax.tree.map(lambda *two: jnp.stack(two), state.first, state.second), key)
        pair = self._join(*sides.halves(states), state.met)
        return pair, PairInfo(*sides.halves(infos), pair.met)
