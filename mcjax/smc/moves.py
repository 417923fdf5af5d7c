"""The moves of an SMC sampler: a kernel for each half of the particles, tuned on the other half.

A kernel tuned on the particles that it moves does not quite leave their target invariant, and the
evidence inherits the bias.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.adaptation import metric_estimation
from mcjax.compose.parallel_tempering import refuse_replicas
from mcjax.core import random
from mcjax.core.accept import accept
from mcjax.core.kernel import Kernel, LogDensity, State, as_kernel, evaluate
from mcjax.core.metric import Diagonal, Metric
from mcjax.core.pytree import PyTree, all_finite, evolve, pytree_dataclass, ravel, select, size, unravel_like
from mcjax.core.random import Key
from mcjax.core.transforms import Interval
from mcjax.mcmc.hmc import HMC
from mcjax.mcmc.integrators import Leapfrog
from mcjax.smc.feynman_kac import take
from mcjax.smc.support import find_box

_QUARTER_TURN = 1.4  # the time in which `Leapfrog(1)` makes a standard normal independent of its start
_MAX_LEAPFROG = 16
_ACCEPTANCE = 0.75
_SUMMARY_ROWS = 64


class MoveInfo(NamedTuple):
    acceptance_probability: jax.Array
    nonfinite: jax.Array


def centre_and_spread(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rough medians and median deviations of the columns, which heavy tails do not upset."""
    rows = rows[:: max(len(rows) // _SUMMARY_ROWS, 1)]
    centre = jnp.nanmedian(rows, axis=0)
    spread = jnp.nanmedian(abs(rows - centre), axis=0)
    return centre, jnp.where(spread > 0, spread, 1)


def _freed(logdensity: LogDensity, box: Interval, like: PyTree) -> LogDensity:
    """The density of the flat, unconstrained position."""

    def freed(free: jax.Array) -> jax.Array:
        flat, log_jacobian = box.constrain(free)
        return logdensity(unravel_like(like)(flat)) + log_jacobian

    return freed


@pytree_dataclass
class _Automatic(Kernel):
    """A Hamiltonian trajectory inside the box, then jumps by differences of the pool's members.

    The jumps need no gradient, pass between modes, and reach any part of the support outside the box.
    """

    logdensity: LogDensity
    pool: jax.Array
    box: Interval | None = None
    metric: Metric | None = None
    step_size: Any = None

    def init(self, position: PyTree, key: Key) -> State:
        return evaluate(self.logdensity, position)

    def __call__(self, state: State, key: Key) -> tuple[State, MoveInfo]:
        glide_key, jump_key = random.split(key)
        num_jumps: Any = self.pool.shape[1] + 1
        if self.box is not None:
            num_leapfrog = jnp.clip(jnp.round(_QUARTER_TURN / self.step_size), 1, _MAX_LEAPFROG).astype(
                jnp.int32
            )
            state, chance = self._glide(state, self.box, num_leapfrog, glide_key)
            num_jumps = num_leapfrog + 1

        def draw(turn: Any) -> jax.Array:
            return random.uniform(random.fold_in(jump_key, turn), (6,), self.pool.dtype)

        # Drawn a turn ahead, so that XLA cannot fuse the cipher into the loop over coordinates.
        def jump(turn: jax.Array, carry: tuple[State, MoveInfo, Any]) -> tuple[State, MoveInfo, Any]:
            state, info = self._jump(carry[0], carry[2])
            return (
                state,
                MoveInfo(info.acceptance_probability, info.nonfinite | carry[1].nonfinite),
                draw(turn + 1),
            )

        blank = MoveInfo(jnp.zeros_like(state.logdensity), jnp.asarray(False))
        state, info, _ = jax.lax.fori_loop(0, num_jumps, jump, (state, blank, draw(0)))
        return state, info if self.box is None else info._replace(acceptance_probability=chance)

    def _glide(
        self, state: State, box: Interval, num_leapfrog: jax.Array, key: Key
    ) -> tuple[State, jax.Array]:
        step_key, move_key = random.split(key)
        jitter, timid, depth = random.uniform(step_key, (3,), self.pool.dtype)
        # A few far shorter steps serve the particles in necks and narrow modes.
        step_size = self.step_size * (0.7 + 0.45 * jitter) * jnp.where(timid < 0.15, 0.01**depth, 1)
        freed = _freed(self.logdensity, box, state.position)
        kernel = HMC(freed, step_size, num_leapfrog, metric=self.metric, integrator=Leapfrog(1.0))
        end, info = kernel(kernel.init(box.unconstrain(ravel(state.position)), move_key), move_key)
        flat, log_jacobian = box.constrain(end.position)
        moved = State(unravel_like(state.position)(flat), end.logdensity - log_jacobian)
        return select(info.accepted, moved, state), info.acceptance_probability

    def _jump(self, state: State, uniforms: jax.Array) -> tuple[State, Any]:
        """Differential evolution. The pair is drawn in random order, so the proposal is symmetric."""
        count, dimension = self.pool.shape
        first, second, kind, axis, depth, uniform = uniforms
        difference = take(self.pool, (first * count).astype(int)) - take(
            self.pool, (second * count).astype(int)
        )
        alone = jnp.arange(dimension) == (axis * dimension).astype(int)
        shrink = 0.01 ** (depth**3)
        # Whole or shortened, in every coordinate or in one.
        scale = jnp.select(
            [kind < 0.25, kind < 0.6, kind < 0.8], [1, 2 * shrink / dimension**0.5, alone], alone * shrink
        )
        proposed = unravel_like(state.position)(ravel(state.position) + scale * difference)
        return accept(state, evaluate(self.logdensity, proposed), 0.0, uniform)


@pytree_dataclass
class AutomaticMoves:
    """The default. Without a box, the target has no gradient."""

    box: Interval | None = None
    metrics: Any = None
    step_size: Any = None

    @staticmethod
    def start(logprior: LogDensity, target: LogDensity, draws: PyTree) -> "AutomaticMoves":
        like, flat = take(draws, 0), ravel(draws, batch_axes=1)
        try:
            jax.eval_shape(jax.grad(target), like)
        except (NotImplementedError, TypeError, ValueError):  # a callback or a while loop, say
            return AutomaticMoves()
        box = find_box(lambda vector: logprior(unravel_like(like)(vector)), flat)
        _, spread = centre_and_spread(jax.vmap(box.unconstrain)(flat))
        kind = metric_estimation.default_kind(size(like))
        metric = metric_estimation.converted(Diagonal(spread), kind, size(like), jnp)
        metrics = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]).astype(flat.dtype), metric)
        return AutomaticMoves(box, metrics, jnp.asarray(size(like) ** -0.25, flat.dtype))

    def fitted(self, target: LogDensity, pools: PyTree) -> "AutomaticMoves":
        if self.box is None:
            return self
        return evolve(
            self, metrics=jax.vmap(functools.partial(_refit, target, self.box))(self.metrics, pools)
        )

    def kernel(self, target: LogDensity, pool: PyTree, half: jax.Array, level: jax.Array) -> Kernel:
        return _Automatic(
            target, ravel(pool, batch_axes=1), self.box, take(self.metrics, half), self.step_size
        )

    def adapted(self, acceptance: jax.Array, states: Any, info: Any) -> "AutomaticMoves":
        if self.box is None:
            return self
        step_size = self.step_size * jnp.exp(1.5 * (acceptance - _ACCEPTANCE)).astype(self.step_size.dtype)
        return evolve(self, step_size=jnp.clip(step_size, 1e-3, _QUARTER_TURN))


def _refit(target: LogDensity, box: Interval, metric: Metric, pool: PyTree) -> Metric:
    free = jax.vmap(box.unconstrain)(ravel(pool, batch_axes=1))
    centre, _ = centre_and_spread(free)
    free = jnp.where(jnp.isfinite(free), free, centre)
    gradients = jax.vmap(jax.grad(_freed(target, box, take(pool, 0))))(free)
    window = metric_estimation.open_window(metric, centre, True, False)
    window = metric_estimation.observe(
        window, metric, free, jnp.nan_to_num(gradients, posinf=0, neginf=0), len(free)
    )
    fitted, _ = metric_estimation.estimate(window, metric, 1.5)
    fitted = jax.tree.map(lambda new, old: new.astype(old.dtype), fitted, metric)
    return select(all_finite(fitted), fitted, metric)


@pytree_dataclass
class GivenMoves:
    """The user's kernel, or a function that builds one."""

    move: Any

    def fitted(self, target: LogDensity, pools: PyTree) -> "GivenMoves":
        return self

    def kernel(self, target: LogDensity, pool: PyTree, half: Any, level: jax.Array) -> Kernel:
        if hasattr(self.move, "init"):
            return self.move.retarget(lambda _: target)
        kernel = as_kernel(self.move(target, pool, level), "What move returns")
        refuse_replicas(kernel)
        return kernel

    def adapted(self, acceptance: jax.Array, states: Any, info: Any) -> "GivenMoves":
        return self
