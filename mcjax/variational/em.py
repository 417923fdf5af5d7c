"""Expectation–maximisation, exact and Monte Carlo."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.positions import conform
from mcjax.core.pytree import (
    PyTree,
    Scalar,
    all_finite,
    pytree_dataclass,
    ravel,
    select,
    settle,
    static,
    unravel_like,
)
from mcjax.core.random import Key
from mcjax.variational.ascent import (
    Ascent,
    AscentInfo,
    AscentState,
    Windows,
    advance,
    as_tolerance,
    laplace_around,
    objective_at,
)
from mcjax.variational.gaussian import GaussianApproximation
from mcjax.variational.optimization import ModeSearch
from mcjax.variational.optimizers import as_optimizer

MStep = Callable[[PyTree, PyTree], PyTree]


@pytree_dataclass
class EM(Ascent):
    """θ′ = argmax E[log p(y, z | θ′) | y, θ]. The likelihood never falls.

    Args:
        loglikelihood: log p(y | θ), plus a log prior if the M step has one. A fall is flagged.
        e_step: `e_step(θ)` gives the expectations that the M step needs, as any pytree.
        m_step: `m_step(expectations, θ)` gives θ′, in closed form or as a `NumericalMStep`.
        tolerance: as in `CAVI`.

    >>> from mcjax.targets import Linkage
    >>> from mcjax.variational import fit
    >>> model = Linkage()
    >>> round(float(fit(EM(model.loglikelihood, model.e_step, model.m_step), 0.5).position), 6)
    0.626821
    """

    loglikelihood: Callable[[PyTree], Any]
    e_step: Callable[[PyTree], PyTree]
    m_step: MStep
    _: KW_ONLY
    tolerance: Any = None

    def __post_init__(self) -> None:
        for name in ("loglikelihood", "e_step", "m_step"):
            checks.function(name, getattr(self, name))
        settle(self, tolerance=as_tolerance(self.tolerance))

    def init(self, position: PyTree, key: Key) -> AscentState:
        return objective_at("loglikelihood", self.loglikelihood, self._start(position))

    def __call__(self, state: AscentState, key: Key) -> tuple[AscentState, AscentInfo]:
        with checks.traceable("e_step or m_step"):
            position = conform(
                "m_step", self.m_step(self.e_step(state.position), state.position), state.position
            )
        return advance(state, objective_at("loglikelihood", self.loglikelihood, position), self.tolerance)

    def approximation(self, state: AscentState) -> GaussianApproximation:
        """The Laplace approximation of the likelihood at the answer so far."""
        return laplace_around(self.loglikelihood, state.position)


class MonteCarloEMState(NamedTuple):
    position: PyTree
    windows: Windows


@pytree_dataclass
class MonteCarloEM(Ascent):
    """EM whose E step is a mean over draws of the missing data. The likelihood may fall.

    The iterates go on jittering, so the answer is their average over a window of steps. Windows double
    in length, and it has converged when two in a row differ by less than `tolerance` times the parameter
    plus a quarter of its jitter. The average keeps a bias of order 1 / num_draws.

    Args:
        draw_missing: `draw_missing(θ, key)` draws z from p(z | y, θ).
        m_step: `m_step(draws, θ)` gives θ′ from draws of z along a leading axis.
        num_draws: in each E step.
        loglikelihood: if known, it is reported as the objective (else NaN) and gives `Fit.approximation`.
        tolerance: relative.

    >>> from mcjax.targets import Linkage
    >>> from mcjax.variational import fit
    >>> model = Linkage()
    >>> kernel = MonteCarloEM(model.draw_missing, lambda draws, theta: model.m_step(draws.mean(), theta))
    >>> round(float(fit(kernel, 0.5, 0).position), 2)
    0.63
    """

    draw_missing: Callable[[PyTree, Key], PyTree]
    m_step: MStep
    _: KW_ONLY
    num_draws: int = static(default=100)
    loglikelihood: Callable[[PyTree], Any] | None = None
    tolerance: Scalar = 1e-3

    _stochastic = True
    _remedy = "Raise max_steps or num_draws, or start nearer."

    def __post_init__(self) -> None:
        checks.function("draw_missing", self.draw_missing)
        checks.function("m_step", self.m_step)
        if self.loglikelihood is not None:
            checks.function("loglikelihood", self.loglikelihood)
        num_draws = checks.count("num_draws", self.num_draws)
        settle(self, num_draws=num_draws, tolerance=checks.positive("tolerance", self.tolerance))

    def init(self, position: PyTree, key: Key) -> MonteCarloEMState:
        position = self._start(position)
        return MonteCarloEMState(position, Windows.start(ravel(position), 16))

    def __call__(self, state: MonteCarloEMState, key: Key) -> tuple[MonteCarloEMState, AscentInfo]:
        with checks.traceable("draw_missing or m_step"):
            draws = jax.vmap(lambda key: self.draw_missing(state.position, key))(
                random.split(key, self.num_draws)
            )
            position = conform("m_step", self.m_step(draws, state.position), state.position)
        nonfinite = ~all_finite(position)
        state = select(nonfinite, state, MonteCarloEMState(position, state.windows.add(ravel(position))))

        windows, objective = state.windows, jnp.full((), jnp.nan, state.windows.mean.dtype)
        converged = jnp.all(
            windows.change <= self.tolerance * jnp.abs(windows.last) + windows.variance**0.5 / 4
        )
        if self.loglikelihood is not None:
            objective = objective_at("loglikelihood", self.loglikelihood, state.position).objective
        return state, AscentInfo(objective, converged, jnp.asarray(False), nonfinite)

    def _solution(self, state: MonteCarloEMState) -> PyTree:
        return unravel_like(state.position)(state.windows.average(ravel(state.position)))

    def approximation(self, state: MonteCarloEMState) -> GaussianApproximation:
        """The Laplace approximation of the likelihood at the answer so far."""
        if self.loglikelihood is None:
            raise ValueError("Give MonteCarloEM loglikelihood=: the approximation comes from its curvature.")
        return laplace_around(self.loglikelihood, self._solution(state))


@pytree_dataclass
class NumericalMStep:
    """An M step by optax. It keeps the best point that it visits, so EM still never lowers the likelihood.

    Args:
        expected_loglikelihood: Q, as `expected_loglikelihood(θ′, expectations)`. In `MonteCarloEM` it gets
            the draws, and should average over their leading axis.
        optimizer: any from optax, by default `optax.lbfgs()`. It starts afresh at each M step.
        max_steps: of the optimiser, in each M step.

    It is passed as the `m_step` of `EM` or `MonteCarloEM`. If it cannot climb from a point that is no
    maximum, it returns NaN, which they flag.

    >>> import optax
    >>> m_step = NumericalMStep(lambda theta, mean: -((theta - mean) ** 2), optimizer=optax.sgd(0.5))
    >>> float(jax.jit(m_step.__call__)(3.0, 0.0))
    3.0
    """

    expected_loglikelihood: Callable[[PyTree, PyTree], Any]
    _: KW_ONLY
    optimizer: Any = None
    max_steps: Scalar = 50

    def __post_init__(self) -> None:
        checks.function("expected_loglikelihood", self.expected_loglikelihood)
        settle(
            self, optimizer=as_optimizer(self.optimizer), max_steps=checks.count("max_steps", self.max_steps)
        )

    def __call__(self, expectations: PyTree, parameters: PyTree) -> PyTree:
        search = ModeSearch(lambda x: self.expected_loglikelihood(x, expectations), optimizer=self.optimizer)
        unused = random.as_key(0)

        def step(loop: Any) -> Any:
            state, best, steps, _ = loop
            state, info = search(state, unused)
            best = select(state.logdensity > best.objective, AscentState(*state[:2]), best)
            return state, best, steps + 1, info.converged | info.nonfinite

        start = search.init(parameters, unused)
        loop = start, AscentState(*start[:2]), 0, jnp.asarray(False)
        _, best, _, _ = jax.lax.while_loop(lambda loop: (loop[2] < self.max_steps) & ~loop[3], step, loop)
        # Standing still short of a maximum would pass for convergence of EM.
        stuck = jnp.all(ravel(best.position) == ravel(start.position)) & ~self._is_level(search, start)
        return jax.tree.map(lambda leaf: jnp.where(stuck, jnp.nan, leaf), best.position)

    @staticmethod
    def _is_level(search: ModeSearch, state: Any) -> jax.Array:
        """Whether no step along the gradient, of any length on a ladder, raises Q beyond rounding."""
        flat, slope, unravel = ravel(state.position), ravel(state.gradient), unravel_like(state.position)
        lengths = (1 + jnp.abs(flat).max()) * 10.0 ** -jnp.arange(1, 7, dtype=flat.dtype)
        direction = slope / jnp.maximum(jnp.abs(slope).max(), jnp.finfo(flat.dtype).tiny)
        found = jax.lax.map(lambda length: search.logdensity(unravel(flat + length * direction)), lengths)
        margin = jnp.finfo(flat.dtype).eps ** 0.5 * (1 + jnp.abs(state.logdensity))
        return all_finite(state[:3]) & ~jnp.any(found > state.logdensity + margin)
