"""The piecewise exponential envelope that tangents give a log-concave density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.core import checks
from mcjax.direct.calls import exceeds
from mcjax.direct.search import locate, pick, running_total


class Tangents(NamedTuple):
    """Of the log density, at sorted knots. A knot may be repeated."""

    knots: jax.Array
    heights: jax.Array
    slopes: jax.Array

    @property
    def finite(self) -> jax.Array:
        """With room to spare, so that the hull's arithmetic cannot overflow."""
        largest = float(jnp.finfo(self.knots.dtype).max) ** 0.75
        return (jnp.abs(self.heights) < largest) & (jnp.abs(self.slopes) < largest)


def tangents_at(logdensity: Any, knots: jax.Array) -> Tangents:
    def tangent(x: jax.Array) -> Any:
        return jax.value_and_grad(lambda x: checks.log_value("logdensity", logdensity(x)).astype(x.dtype))(x)

    with checks.traceable("logdensity"):
        return Tangents(knots, *jnp.vectorize(tangent)(knots))


def open_ends(tangents: Tangents, support: jax.Array) -> jax.Array:
    """For the left and the right: whether the hull fails to fall towards an infinite end."""
    return jnp.isinf(support) & jnp.stack([tangents.slopes[0] <= 0, tangents.slopes[-1] >= 0])


def bends_up(tangents: Tangents) -> jax.Array:
    """Whether some knot lies above its neighbour's tangent, which concavity forbids."""
    knots, heights, slopes = tangents
    gaps, magnitude = jnp.diff(knots), jnp.abs(heights[:-1]) + jnp.abs(heights[1:])
    return jnp.any(
        exceeds(heights[1:], heights[:-1] + slopes[:-1] * gaps, magnitude)
        | exceeds(heights[:-1], heights[1:] - slopes[1:] * gaps, magnitude)
    )


def sags(points: jax.Array, heights: jax.Array) -> jax.Array:
    """Whether some point lies below its neighbours' chord. Far out, slopes are less reliable than this."""
    left, middle, right = heights[:-2], heights[1:-1], heights[2:]
    before, after = points[1:-1] - points[:-2], points[2:] - points[1:-1]
    chords = left * (after / (before + after)) + right * (before / (before + after))
    return jnp.any(exceeds(chords, middle, 1000 * jnp.abs(chords)) & jnp.isfinite(middle))


class Hull(NamedTuple):
    """Piece j falls from the height `tops[j]` at `anchors[j]`, by one for each `strides[j]` of x."""

    anchors: jax.Array
    tops: jax.Array
    strides: jax.Array
    spans: jax.Array
    """The share of its whole exponential tail that a piece covers."""
    masses: jax.Array
    """Relative to exp(tops.max())."""
    totals: jax.Array
    edges: jax.Array

    def with_masses(self, masses: jax.Array) -> "Hull":
        return self._replace(masses=masses, totals=running_total(masses))

    def quantile(self, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The quantiles of the hull's law, the hull's height there, and their pieces."""
        levels = self.totals / self.totals[-1]  # scaling u instead would store every draw once more
        piece = locate(levels, u)
        starts = jnp.where(self.strides > 0, levels[:-1], levels[1:])
        share = jnp.abs(u - pick(starts, piece)) * pick(self.spans / jnp.diff(levels), piece)
        fall = -jnp.log1p(-jnp.minimum(share, 1 - jnp.finfo(levels.dtype).eps))
        x = pick(self.anchors, piece) + fall * pick(self.strides, piece)
        return x, pick(self.tops, piece) - fall, piece


def upper_hull(tangents: Tangents, support: jax.Array) -> Hull:
    knots, heights, slopes = tangents
    epsilon = jnp.finfo(knots.dtype).eps
    heights += 4 * epsilon * (jnp.abs(heights) + jnp.abs(slopes * knots))  # rounding must not lower it
    gaps = jnp.diff(knots)
    # Every tangent lies above the density, so where parallel ones hand over does not matter.
    offsets = (jnp.diff(heights) - slopes[1:] * gaps) / (slopes[:-1] - slopes[1:])
    # Hand over just before a steep tangent passes a gentle one, lest rounding leave a spike there.
    nudges = 8 * epsilon * (jnp.abs(knots[:-1]) + gaps)
    offsets += jnp.where(jnp.abs(slopes[:-1]) > jnp.abs(slopes[1:]), -nudges, nudges)
    crossings = knots[:-1] + jnp.where(jnp.isnan(offsets), gaps / 2, jnp.clip(offsets, 0, gaps))
    edges = jnp.concatenate([support[:1], crossings, support[1:]])
    widths = jnp.maximum(jnp.diff(edges), 0)
    anchors = jnp.where(slopes > 0, edges[1:], edges[:-1])
    tops = heights + slopes * (anchors - knots)
    rates = jnp.where(widths > 0, jnp.maximum(jnp.abs(slopes), epsilon / widths), 1)
    spans = -jnp.expm1(-rates * widths)
    masses = jnp.exp(tops - tops.max()) * spans / rates
    strides = jnp.where(slopes > 0, -1, 1) / rates
    return Hull(anchors, tops, strides, spans, masses, running_total(masses), edges)


def squeeze_depths(tangents: Tangents, hull: Hull) -> jax.Array:
    """How far each piece must sink to lie under the chords, and so the density. Infinite at the ends."""
    (knots, heights, _), edges = tangents, hull.edges
    gaps = jnp.diff(knots)
    chords = heights[:-1] + jnp.diff(heights) * jnp.where(gaps > 0, (edges[1:-1] - knots[:-1]) / gaps, 0)
    chords = jnp.pad(chords, 1)
    left, right = (
        hull.tops - (edges[side] - hull.anchors) / hull.strides - chords[side]
        for side in (slice(-1), slice(1, None))
    )
    inside = (edges[:-1] > edges[0]) & (edges[1:] < edges[-1])
    rounding = 4 * jnp.finfo(knots.dtype).eps * jnp.abs(hull.anchors / hull.strides)  # of a proposal
    return jnp.where(inside, jnp.maximum(jnp.maximum(left, right), 0) + rounding, jnp.inf)


def squeezed_share(tangents: Tangents, hull: Hull) -> jax.Array:
    """The mass under the chords over that under the hull: a lower bound on the acceptance rate."""
    knots, heights, _ = tangents
    falls = jnp.maximum(jnp.abs(jnp.diff(heights)), jnp.finfo(knots.dtype).eps)
    peaks = jnp.exp(jnp.maximum(heights[:-1], heights[1:]) - hull.tops.max())
    return (peaks * jnp.diff(knots) * -jnp.expm1(-falls) / falls).sum() / hull.totals[-1]
