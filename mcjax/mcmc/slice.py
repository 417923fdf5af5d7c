"""Slice sampling by stepping out and shrinkage, one density evaluation at a time."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from mcjax import parts, random
from mcjax.parts import (
    LogDensity,
    LoopKernel,
    State,
    Tunable,
    pytree_dataclass,
    ravel,
    settle,
    static,
    unravel_like,
)

MAX_SHRINKS = 200
"""Each failure shrinks the bracket by a constant factor on average, so this outlasts float64's precision."""


class SliceInfo(NamedTuple):
    accepted: jax.Array
    """A new point was found, as it nearly always is."""
    acceptance_probability: jax.Array
    """The share of brackets whose first draw lay in the slice. It falls as the width grows."""
    nonfinite: jax.Array
    """A density was NaN or +inf. The point counted as outside the slice."""
    exhausted: jax.Array
    """Stepping out or shrinkage reached its bound. The step is still exact."""
    num_evaluations: jax.Array


def blank_info(dtype: Any) -> SliceInfo:
    no = jnp.asarray(False)
    return SliceInfo(no, jnp.zeros((), dtype), no, no, jnp.int32(0))


def tally(
    info: SliceInfo, logdensity: jax.Array, found: jax.Array, at_once: Any, exhausted: jax.Array
) -> SliceInfo:
    """The info after one more evaluation."""
    return SliceInfo(
        info.accepted | found,
        info.acceptance_probability + jnp.where(found, at_once, 0).astype(info.acceptance_probability.dtype),
        info.nonfinite | ~(logdensity < jnp.inf),
        info.exhausted | exhausted,
        info.num_evaluations + 1,
    )


def in_slice(rise: jax.Array, depth: jax.Array) -> jax.Array:
    """Whether a change in log density stays above the level, which lies `depth` below the start.

    Comparing changes keeps the start inside even when a large log density would round the level up to it.
    """
    return jnp.isfinite(rise) & (rise > -depth)


class _Line(NamedTuple):
    """The search along one line, with the current position at 0."""

    depth: jax.Array
    left: jax.Array
    right: jax.Array
    left_steps: jax.Array  # that may still be taken
    right_steps: jax.Array
    closed: jax.Array  # an end has been found outside the slice
    num_shrinks: jax.Array


class _Sweep(NamedTuple):
    state: State
    key: jax.Array
    direction: jax.Array | None  # None along the coordinates
    num_lines: jax.Array  # finished
    line: _Line
    info: SliceInfo


@pytree_dataclass
class Slice(LoopKernel):
    """Draw a level under the density, then a uniform point of a line where the density is above it.

    This is Neal's (2003) method. A bracket is placed at random around the position, and stepped out
    until both ends leave the slice. Points are then drawn in it, and each miss becomes its new end.

    Args:
        logdensity: log π, up to a constant.
        width: of the first bracket: one number, or one for each coordinate. Any width is exact; about
            three standard deviations is cheapest.
        directions: with "coordinates", a step updates every coordinate in turn. With "random", it
            follows one line in a uniformly random direction (hit-and-run), and is reversible.
        metric: lines follow the whitened coordinates of this covariance; see `Metric`.
        max_steps: the bracket grows to at most this many widths.

    >>> kernel = Slice(lambda x: -0.5 * x @ x, width=3.0)
    >>> state, info = jax.jit(kernel.__call__)(kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> bool((state.position != 0).all())
    True
    """

    logdensity: LogDensity
    width: Any
    _: KW_ONLY
    directions: str = "coordinates"
    metric: Any = None
    max_steps: int = static(default=256)

    continuous = True

    tunable = Tunable("width", acceptance=0.45)

    def __post_init__(self) -> None:
        parts.check_function("logdensity", self.logdensity)
        parts.check_choice("directions", self.directions, ("coordinates", "random"))
        settle(
            self,
            width=parts.check_positive("width", parts.per_coordinate("width", self.width)),
            metric=parts.as_metric(self.metric),
            max_steps=parts.check_count("max_steps", self.max_steps),
        )

    @property
    def reversible(self) -> bool:
        """Whether a step follows one random line, and so satisfies detailed balance."""
        return self.directions == "random"

    def init(self, position: ArrayTree, key: PRNGKey) -> State:
        position = parts.start(self, position)
        parts.check_fits("width", self.width, position)
        return parts.evaluate(self.logdensity, position)

    def begin(self, state: State, key: PRNGKey) -> _Sweep:
        x, direction = ravel(state.position), None
        if self.directions == "random":
            key, direction_key = parts.split(key)
            direction = random.normal(direction_key, x.shape, x.dtype)
            direction /= jnp.linalg.norm(direction)
        line = self._open(*random.uniform(random.fold_in(key, 0), (3,), x.dtype))
        return _Sweep(state, parts.key_words(key), direction, jnp.int32(0), line, blank_info(x.dtype))

    def _open(self, level: jax.Array, offset: jax.Array, share: jax.Array) -> _Line:
        # Sharing the steps between the ends at random keeps the move exact when they run out.
        steps = jnp.minimum((share * self.max_steps).astype(jnp.int32), self.max_steps - 1)
        no = jnp.asarray(False)
        return _Line(
            -jnp.log(level), -offset, 1 - offset, steps, self.max_steps - 1 - steps, no, jnp.int32(0)
        )

    def iterate(self, sweep: _Sweep) -> _Sweep:
        state, line, x = sweep.state, sweep.line, ravel(sweep.state.position)
        key = random.fold_in(sweep.key, sweep.info.num_evaluations + 1)
        pick, *for_next_line = random.uniform(key, (4,), x.dtype)
        leftward = line.left_steps > 0
        rightward = ~leftward & (line.right_steps > 0)
        shrinking = ~leftward & ~rightward
        within = line.left + pick * (line.right - line.left)
        t = jnp.where(leftward, line.left, jnp.where(rightward, line.right, within))

        unit = (
            (jnp.arange(x.size) == sweep.num_lines).astype(x.dtype)
            if sweep.direction is None
            else sweep.direction
        )
        direction = self.metric.color(jnp.asarray(self.width, x.dtype) * unit)
        trial = parts.evaluate(self.logdensity, unravel_like(state.position)(x + t * direction))
        inside = in_slice(trial.logdensity - state.logdensity, line.depth)

        line = _Line(
            line.depth,
            left=jnp.where(shrinking & (t < 0), t, line.left - (leftward & inside)),
            right=jnp.where(shrinking & (t >= 0), t, line.right + (rightward & inside)),
            left_steps=jnp.where(leftward, (line.left_steps - 1) * inside, line.left_steps),
            right_steps=jnp.where(rightward, (line.right_steps - 1) * inside, line.right_steps),
            closed=line.closed | ~inside,
            num_shrinks=line.num_shrinks + shrinking,
        )
        found = shrinking & inside
        gave_up = ~found & (line.num_shrinks >= MAX_SHRINKS)
        too_narrow = found & ~line.closed & (self.max_steps > 1)
        return sweep._replace(
            state=parts.select(found, trial, state),
            num_lines=sweep.num_lines + (found | gave_up),
            line=parts.select(found | gave_up, self._open(*for_next_line), line),
            info=tally(sweep.info, trial.logdensity, found, line.num_shrinks == 1, gave_up | too_narrow),
        )

    def done(self, sweep: _Sweep) -> jax.Array:
        return sweep.num_lines >= (ravel(sweep.state.position).size if sweep.direction is None else 1)

    def finish(self, sweep: _Sweep) -> tuple[State, SliceInfo]:
        total = sweep.info.acceptance_probability
        return sweep.state, sweep.info._replace(
            acceptance_probability=total / sweep.num_lines.astype(total.dtype)
        )
