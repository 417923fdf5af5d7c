"""Finding the modes of a density by very many short climbs.

The basin of a narrow mode beside a wide one shrinks exponentially with the dimension, and outside it the
density shows no trace of the mode. Only numbers help, so they are spent where they are cheapest:

    scout    one gradient. Of many scouts, keep the one whose gradient the known summits explain least
    climb    a few steps up from there, and a look for a valley on the way to the nearest known summit
    lead     only a climber with such a valley goes on to the top, by L-BFGS

While some mode has been reached by few climbs, others like it may lie unseen, and the search goes on.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import random
from mcjax.core.kernel import GradientState, differentiate
from mcjax.core.pytree import all_finite, select
from mcjax.core.random import Key
from mcjax.driver.chains_last import vmap_last
from mcjax.variational.gaussian import expand_around
from mcjax.variational.quasi_newton import ascend, set_out

ENOUGH_HITS = 10  # a basin that expects so many climbs is missed once in 20,000 searches
_OVERTIME = 4  # the longest search, as a multiple of the shortest
_SLIGHT = 1e-4  # of the heaviest mode's mass, which Laplace's approximation may misjudge a hundredfold
_SCOUTS = 128  # for each climber
_UNGUIDED = 8  # one climber in so many takes its first scout, in case odd gradients mislead the rest
_BATCH = 1024  # climbers at once, which bounds the memory
_BLENDED = 8  # starts in a new one; with fewer, a small basin is found only if some start lies near it
_INNERMOST = 0.4  # of the starts' spread. In many dimensions they lie on a shell, and modes may lie inside it
_STEPS = 24  # enough to cross the starts' spread and then close in a hundredfold
_FIRST_STRIDE = 0.1  # of that spread. Long strides, like those of L-BFGS, would leap over small basins
_ALONG = 0.15, 0.4, 0.65  # where a chord is probed: unevenly, or a row of modes could hide its valleys
_VALLEY = 0.5  # in the log density; walkers cross a shallower one freely, if the two sides are alike
_UNLIKE = 2.0  # levels so far apart may be a spike and its slab, which any valley parts
_LEADERS = 16  # the most climbers of a batch that go on to the top
_MAX_ASCENT = 500
_GUESS = 0.01  # of the starts' spread: the first try at a width that the Hessian does not give
_OCTAVES = 10  # how far a width is then doubled or halved
_DROP = 1.0  # between a Gaussian's fall at one deviation and at two, so its width stays

Height = Callable[[jax.Array], jax.Array]


class Summits(NamedTuple):
    """The heaviest modes, heaviest first. An unused place has a log mass of -inf."""

    points: jax.Array
    levels: jax.Array
    factors: jax.Array
    inverse_factors: jax.Array
    log_masses: jax.Array
    """By Laplace's approximation, up to a constant."""
    hits: jax.Array
    """How many climbs ended at each."""


class Search(NamedTuple):
    """The summits, and rough log masses of what may be missing from them."""

    summits: Summits
    crowded_out: jax.Array
    """Of the heaviest mode that found no room."""
    unclimbed: jax.Array
    """The most that may lie where the density is finite and its gradient is not."""


def centre_and_widths(starts: jax.Array) -> tuple[jax.Array, jax.Array]:
    low, centre, high = jnp.quantile(starts, jnp.array([0.16, 0.5, 0.84], starts.dtype), axis=0)
    return centre, jnp.where(high > low, (high - low) / 2, 1)


def _blend(deviations: jax.Array, key: Key) -> tuple[jax.Array, jax.Array]:
    """Two batches of columns whose sums have the deviations' correlations, and a radius for each."""
    normals, u = random.normal_and_uniform(
        key, jnp.zeros(2 * _BATCH * _BLENDED, deviations.dtype), (2 * _BLENDED + 1) * _BATCH
    )
    picked = deviations[(u[_BATCH:] * len(deviations)).astype(jnp.int32) % len(deviations)]
    shares = normals.reshape(2 * _BATCH, _BLENDED, 1)
    blends = (shares * picked.reshape(2 * _BATCH, _BLENDED, -1)).sum(1) / jnp.sqrt(2 * (shares**2).sum(1))
    return blends.T, _INNERMOST + (1 - _INNERMOST) * u[:_BATCH]


def _explained(known: Summits, scouts: GradientState) -> jax.Array:
    """How like the side of some higher summit each gradient is: at most 1, or 2 where it is not finite.

    It is the cosine between the gradient and the way to the summit, in that summit's own metric, times the
    rise to the summit over the rise that so steep a slope would give. That is about 1/2 on a Gaussian, and
    positive on any mode that falls along its rays. On an unknown narrow mode both factors are near 0.
    """

    def compare(k: jax.Array, best: jax.Array) -> jax.Array:
        way = known.inverse_factors[k] @ (known.points[k][:, None] - scouts.position)
        slope = known.factors[k].T @ scouts.gradient
        steep = jnp.sqrt((way**2).sum(0)) * jnp.sqrt((slope**2).sum(0))
        rise = known.levels[k] - scouts.logdensity
        likeness = (way * slope).sum(0) / steep * jnp.minimum((rise + 1) / (steep + 1), 1)
        return jnp.where(rise < 0, best, jnp.maximum(best, likeness))

    best = jax.lax.fori_loop(0, (known.levels > -jnp.inf).sum(), compare, -jnp.ones_like(scouts.logdensity))
    return jnp.where((scouts.logdensity > -jnp.inf) & ~jnp.isnan(best), best, 2)


def _scout(height: Height, known: Summits, centre: jax.Array, blends: jax.Array, radii: jax.Array) -> Any:
    """A start for each climber, as columns, and the highest level at which a gradient was not finite.

    Pairing the blends anew makes scouts with no new random numbers.
    """
    guided = jnp.arange(_BATCH) % _UNGUIDED > 0

    def turn(shift: jax.Array, now: Any) -> Any:
        pairs = blends[:, :_BATCH] + jax.lax.dynamic_slice_in_dim(blends, _BATCH - shift, _BATCH, 1)
        scouts = vmap_last(lambda point: differentiate(height, point))(centre[:, None] + radii * pairs)
        score = _explained(known, scouts)
        better = (score < now[1]) & (guided | (now[1] > 1.5))
        broken = jnp.where(jnp.isfinite(scouts.gradient).all(0), -jnp.inf, scouts.logdensity)
        points, score = jnp.where(better, scouts.position, now[0]), jnp.where(better, score, now[1])
        return points, score, jnp.maximum(now[2], broken)

    worst = jnp.full_like(radii, jnp.inf)
    points, _, broken = jax.lax.fori_loop(0, _SCOUTS, turn, (blends[:, :_BATCH], worst, -worst))
    return points, broken.max()


def _climb(height: Height, points: jax.Array, widths: jax.Array, ceiling: jax.Array) -> Any:
    """From columns, to rows and their levels. The first step goes nowhere, and only finds the gradient."""

    def step(here: GradientState, stride: jax.Array, is_first: jax.Array) -> Any:
        slope = here.gradient * widths
        slope /= abs(slope).max()
        move = jnp.where(is_first, 0, stride * widths * slope / jnp.sqrt(jnp.mean(slope**2)))
        tried = differentiate(height, here.position + move)
        rose = (tried.logdensity > here.logdensity) & all_finite(tried)
        # A steep slope just below the known summits is a narrow mode's, which a full stride would leap over.
        rate = jnp.linalg.norm(tried.gradient * widths) * len(widths) ** 0.5
        first = jnp.fmin(stride, (abs(ceiling - tried.logdensity) + 1) / rate)
        later = jnp.where(rose, 1.2, 0.35).astype(stride.dtype) * stride
        return select(rose, tried, here), jnp.where(is_first, first, later)

    ones = jnp.ones_like(points[0])
    end, _ = jax.lax.fori_loop(
        0,
        _STEPS + 1,
        lambda turn, now: vmap_last(lambda here, stride: step(here, stride, turn == 0))(*now),
        (GradientState(points, -jnp.inf * ones, points), _FIRST_STRIDE * ones),
    )
    return end.position.T, end.logdensity


def _connected(height: Height, first: Any, second: Any) -> jax.Array:
    """Whether no valley shows between two (point, level) pairs."""
    along, floor = jnp.asarray(_ALONG, first[0].dtype), jnp.minimum(first[1], second[1])
    between = jax.lax.map(lambda t: height(first[0] + t * (second[0] - first[0])), along)
    tolerance = _VALLEY * jnp.maximum(1 - abs(first[1] - second[1]) / _UNLIKE, 0)
    return (floor > -jnp.inf) & (
        between.min() > floor - tolerance - 8 * jnp.finfo(floor.dtype).eps * abs(floor)
    )


def _belongs(height: Height, climber: Any, summit: Any) -> jax.Array:
    """A point well above a summit does not, even with no valley between: that ascent had stalled."""
    return _connected(height, climber, summit) & (climber[1] < summit[1] + _UNLIKE)


def _top(height: Height, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    end, _ = jax.lax.while_loop(
        lambda now: ~now[0].ended & (now[1] < _MAX_ASCENT),
        lambda now: (ascend(height, now[0]), now[1] + 1),
        (set_out(height, point), 0),
    )
    return end.position, end.logdensity


def _stretched(height: Height, top: Any, factor: jax.Array) -> jax.Array:
    """The factor, with each column as long as the density stays high along it, on its gentler side.

    Curvature says little of a cusp, a flat top or a summit on a bound, and EM mends a width only slowly.
    """
    lengths = jnp.asarray([2.0**power for power in range(-_OCTAVES, _OCTAVES + 1)], factor.dtype)
    rays = jnp.concatenate([factor.T, -factor.T])
    levels = jax.lax.map(lambda length: jax.vmap(height)(top[0] + length * rays), lengths)
    num_high = jnp.cumprod(levels > top[1] - _DROP, axis=0).sum(0).reshape(2, -1).max(0)
    return factor * lengths[jnp.maximum(num_high - 1, 0)]


def _entered(height: Height, known: Summits, top: Any, hits: jax.Array, widths: jax.Array) -> Any:
    """The summits with this one among them, and the log mass of any that has no room."""
    same = jax.vmap(lambda *other: _belongs(height, top, other))(known.points, known.levels)

    def add() -> tuple[Summits, jax.Array]:
        factor = expand_around(height, top[0])[0].factor
        factor = _stretched(height, top, jnp.where(all_finite(factor), factor, jnp.diag(_GUESS * widths)))
        inverse = jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True
        )
        new = Summits(top[0], top[1], factor, inverse, top[1] + jnp.log(jnp.diagonal(factor)).sum(), hits)
        both = jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), known, new)
        order = jnp.argsort(-both.log_masses)
        return jax.tree.map(lambda rows: rows[order[:-1]], both), both.log_masses[order[-1]]

    counted = known._replace(hits=known.hits.at[jnp.argmax(same)].add(hits))
    return jax.lax.cond(same.any(), lambda: (counted, jnp.asarray(-jnp.inf, top[1].dtype)), add)


def find_summits(height: Height, starts: jax.Array, key: Key, num_climbs: Any, max_modes: int) -> Search:
    """Climb from the rows of `starts`, and then from random blends of them.

    `height` is finite or -inf.
    """
    (total, dimension), dtype = starts.shape, starts.dtype
    (centre, widths), nothing = centre_and_widths(starts), jnp.asarray(-math.inf, dtype)

    def batch(now: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
        (known, crowded_out, unclimbed), index = now
        numbers = index * _BATCH + jnp.arange(_BATCH)
        chosen, broken = _scout(height, known, centre, *_blend(starts - centre, random.fold_in(key, index)))
        points = jnp.where(numbers < total, starts[numbers % total].T, chosen)
        climbers = points, levels = _climb(height, points, widths, known.levels.max())

        distances = (((points[:, None] - known.points) / widths) ** 2).sum(-1)
        nearest = jnp.argmin(jnp.where(known.levels > -jnp.inf, distances, jnp.inf), axis=1)
        home = jax.vmap(lambda *pair: _belongs(height, *pair))(
            climbers, (known.points[nearest], known.levels[nearest])
        )
        known = known._replace(hits=known.hits.at[nearest].add(home.astype(jnp.int32)))

        def lead(now: Any) -> Any:
            known, crowded_out, strays, count = now
            first = jnp.argmax(jnp.where(strays, levels, -jnp.inf))
            leader = points[first], levels[first]
            party = jax.vmap(lambda other: _connected(height, leader, other))(climbers)
            party = strays & party.at[first].set(True)
            top = _top(height, points[first])
            known, lost = _entered(height, known, top, party.sum(dtype=jnp.int32), widths)
            return known, jnp.maximum(crowded_out, lost), strays & ~party, count + 1

        begun = known, crowded_out, ~home & (levels > -jnp.inf), 0
        end = jax.lax.while_loop(lambda now: now[2].any() & (now[3] < _LEADERS), lead, begun)
        return Search(end[0], end[1], jnp.maximum(unclimbed, broken + jnp.log(widths).sum())), index + 1

    def goes_on(now: tuple[Search, jax.Array]) -> jax.Array:
        known, index = now[0].summits, now[1]
        rare = (known.hits < ENOUGH_HITS) & (known.log_masses > known.log_masses[0] + math.log(_SLIGHT))
        return index < (num_climbs + _BATCH - 1) // _BATCH * jnp.where(rare.any(), _OVERTIME, 1)

    identity = jnp.eye(dimension, dtype=dtype)
    blank = Summits(starts[0], nothing, identity, identity, nothing, jnp.int32(0))
    blank = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (max_modes, *leaf.shape)), blank)
    return jax.lax.while_loop(goes_on, batch, (Search(blank, nothing, nothing), jnp.int32(0)))[0]
