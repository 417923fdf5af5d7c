"""Whether draws give each mode the weight that the density gives it.

A sampler that seldom passes between modes can be wrong about their weights in all its replicates at once, so
their spread is no guide. The density is a second witness. The draws are divided into regions between which it
dips, and each region's mass is measured on its own, by bridge sampling against a Gaussian fitted there (Meng
and Wong 1996). That needs the draws to be right within a region only, and holds for any division: a region
that is no mode, or is far from Gaussian, costs power but raises no alarm. Climbs from scattered points
find some of the modes that have no draws; the rest go unseen.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.kernel import LogDensity, evaluate
from mcjax.core.pytree import PyTree, ravel, unravel_like
from mcjax.core.random import Key

_MAX_REGIONS = 8  # each costs passes over the draws; what is left over goes unjudged
_ALONG = 0.15, 0.4, 0.65  # where a chord is probed: unevenly, or a row of modes could hide its dips
_DIP = 1.0  # the sag of the log density under a chord that parts two regions; a log-concave one has none
_GULF = 2.0  # the sag that cuts a peak off, which neighbours in a funnel or on a bend do not reach
_SCOUTS = 64  # random walkers that map a region where the draws are fewer than they
_CLIMBERS = 128  # they find most modes whose basins hold 1% of the scattered positions
_MAX_STEPS = 600  # of a scout or a climber, which keeps the check cheaper than the sampling
_PROPOSALS = 512  # for each region: a Gaussian mode's mass is then known to a few per cent
_MAX_DENSE = 64  # dimensions, beyond which a few thousand draws do not fix a covariance
_BISECTIONS = 30
_SIGNIFICANT = 3.0  # standard errors of the bridge
_ALARMING = 4.0  # standard errors of a share, which come from few replicates and so have heavy tails
_MATERIAL = 0.05  # of all the mass: a smaller fault is left to the standard errors
_GROSS = 0.15  # of all the mass: a larger fault spoils the draws, whatever the standard errors
_FEW_HOLDERS = 3.5  # the spread of fewer replicates says little
_VAGUE = 0.1  # with this variance in its log, a mass could be out by a factor of 2.5 unnoticed
_UNKNOWN = 0.5  # and with this, by a factor of 8

_Map = Callable[[jax.Array], jax.Array]


class Modes(NamedTuple):
    """The vectors after the first have an entry for each region, and a last for the draws left over."""

    regions: jax.Array
    """The region of each draw."""
    shares: jax.Array
    """Of the draws' weight."""
    shifts: jax.Array
    """What the density would add to each share. Zero unless that stands out from the bridge's noise."""
    log_shortfall: jax.Array
    """What it would add to the log of the total mass, if the best measured region's mass is right."""
    misweighted: jax.Array
    scarce: jax.Array
    """A high, separate peak that few replicates have found, and whose mass could not be measured."""

    @property
    def doubtful(self) -> Any:
        return self.misweighted.any() | self.scarce.any()

    def widen(self, error: Any) -> Any:
        """The standard error of the log of the total mass, with the shortfall."""
        xp = jnp if checks.is_traced((self, error)) else np
        return xp.hypot(error, xp.nan_to_num(self.log_shortfall).astype(error.dtype))

    def describe(self) -> str:
        """The worst finding in a sentence. Empty if there is none."""
        shares, shifts = np.asarray(self.shares), np.asarray(self.shifts)
        if np.any(self.misweighted):
            region = np.argmax(np.where(self.misweighted, shifts, -np.inf))
            if not shares[region]:
                return f"The draws miss a mode that has about {shifts[region]:.2g} of the mass."
            return (
                f"A region holds {shares[region]:.2g} of the draws' weight, but the density gives it about "
                f"{shares[region] + shifts[region]:.2g}."
            )
        if np.any(self.scarce):
            return (
                f"A separate peak of the density holds {shares[np.argmax(self.scarce)]:.2g} of the draws' "
                "weight, but was found so seldom that its true weight may be far from that."
            )
        return ""


def weigh_modes(
    logdensity: LogDensity, draws: PyTree, log_weights: Any, num_replicates: int, scattered: PyTree
) -> Modes | None:
    """Compare weighted draws, which come as independent replicates one after another, with their density.

    Climbs from the first few `scattered` positions look for modes that have no draws. The result is None if
    there is nothing to compare: the draws are discrete, or outside `jit` only one region is found.
    """
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(draws)):
        return None
    try:
        division = compiled(_divide, logdensity, draws, log_weights, scattered)
        # The second program is by far the larger, so a single mode should not have to compile it.
        if not checks.is_traced(division) and int(division.count) < 2:
            return None
        modes = compiled(_weigh, logdensity, draws, division, num_replicates=num_replicates)
        return modes if checks.is_traced(modes) else jax.tree.map(np.asarray, modes)
    except jax.errors.JaxRuntimeError:  # a callback that refuses a stray point must not cost the user's draws
        return None


def jackknife_error(deviations: Any, sizes: Any, xp: Any) -> Any:
    """Of a weighted mean, from each replicate's weighted sum of deviations from it, and its total weight.

    Unlike the plain spread, it does not vanish when one replicate holds nearly all the weight.
    """
    changes = deviations / xp.maximum(1 - sizes, 1e-6)
    return xp.sqrt((changes**2).sum(0) * (len(sizes) - 1) / len(sizes))


class _Division(NamedTuple):
    points: jax.Array  # the draws, and then the summits that the climbs reached
    levels: jax.Array  # their log density
    weights: jax.Array  # zero for a summit
    regions: jax.Array
    peaks: jax.Array  # the highest draw of each region
    count: Any


def _flatten(logdensity: LogDensity, draws: PyTree) -> tuple[_Map, jax.Array]:
    """The log density of rows, and the draws as rows."""
    points, unravel = ravel(draws, batch_axes=1), unravel_like(jax.tree.map(lambda leaf: leaf[0], draws))

    @jax.jit
    def height(point: jax.Array) -> jax.Array:
        value = evaluate(logdensity, unravel(point)).logdensity
        return jnp.where(jnp.isfinite(value), value, -jnp.inf).astype(point.dtype)

    return jax.vmap(height), points.astype(jnp.promote_types(points.dtype, jnp.float32))


def _sag(
    heights: _Map, start: jax.Array, level: jax.Array, points: jax.Array, levels: jax.Array
) -> jax.Array:
    """How far the log density falls below the chord from a start to each of the points."""

    def deepen(deepest: jax.Array, along: jax.Array) -> tuple[jax.Array, None]:
        between = heights(start[None] + along * (points - start[None]))
        return jnp.maximum(deepest, level + along * (levels - level) - between), None

    return jax.lax.scan(deepen, jnp.zeros_like(levels), jnp.asarray(_ALONG, points.dtype))[0]


def _joins(
    heights: _Map, peak: jax.Array, level: jax.Array, points: jax.Array, levels: jax.Array
) -> jax.Array:
    """Whether each point can belong to the region that has this highest draw."""
    # A Gaussian's summit is about d / 2 above its typical draw. One much higher is a spike's.
    is_near = levels < level + len(peak) / 2 + _GULF
    return is_near & (_sag(heights, peak, level, points, levels) < _DIP)


def _wander(
    heights: _Map, starts: Any, widths: jax.Array, num_steps: Any, key: Key, *, uphill: bool
) -> tuple[jax.Array, jax.Array]:
    """Random walks from (points, levels). They only explore, so each may tune its stride as it goes."""
    (count, dimension), dtype = starts[0].shape, starts[0].dtype

    def step(turn: jax.Array, now: Any) -> Any:
        (points, levels, strides), (move_key, accept_key) = now, random.split(random.fold_in(key, turn))
        tried = points + strides[:, None] * widths * random.normal(move_key, points.shape, dtype)
        reached = heights(tried)
        taken = reached - levels > (0 if uphill else jnp.log(random.uniform(accept_key, (count,), dtype)))
        # These factors balance when three moves in ten are taken.
        strides = jnp.where(taken, 1.28 * strides, 0.9 * strides)
        return jnp.where(taken[:, None], tried, points), jnp.where(taken, reached, levels), strides

    strides = jnp.full(count, 0.1 / dimension**0.5, dtype)
    return jax.lax.fori_loop(jnp.int32(0), num_steps, step, (*starts, strides))[:2]


def _divide(logdensity: LogDensity, draws: PyTree, log_weights: jax.Array, scattered: PyTree) -> _Division:
    """The highest free draw founds a region, which takes every free point that no dip parts from it."""
    heights, points = _flatten(logdensity, draws)
    total, dimension = points.shape
    starts = ravel(scattered, batch_axes=1)[: min(_CLIMBERS, total // 4 + 1)].astype(points.dtype)
    # Enough to close in a thousandfold on a round peak.
    num_steps = jnp.int32(min(60 + 40 * dimension, _MAX_STEPS))
    widths = abs(starts - starts.mean(0, keepdims=True)).mean(0, keepdims=True)
    # Here and below a fixed seed, so that the same draws always get the same verdict.
    climbs = starts, jnp.full(len(starts), -jnp.inf, points.dtype)
    summits, _ = _wander(heights, climbs, widths, num_steps, random.as_key(1), uphill=True)

    points = jnp.concatenate([points, summits])
    weights = jnp.pad(jax.nn.softmax(log_weights).astype(points.dtype), (0, len(summits)))
    levels = jnp.where((weights > 0) | (np.arange(len(points)) >= total), heights(points), -jnp.inf)

    def free(now: _Division) -> jax.Array:
        return (now.regions == _MAX_REGIONS) & (levels > -jnp.inf)

    def found(now: _Division) -> _Division:
        # Summits come last, or those strung along a funnel's neck would use up the regions.
        eligible = free(now) & ((weights > 0) | ~jnp.any(free(now) & (weights > 0)))
        peak = jnp.argmax(jnp.where(eligible, levels, -jnp.inf)).astype(jnp.int32)
        joins = free(now) & _joins(heights, points[peak], levels[peak], points, levels)
        regions = jnp.where(joins, now.count, now.regions).at[peak].set(now.count)
        return now._replace(regions=regions, peaks=now.peaks.at[now.count].set(peak), count=now.count + 1)

    regions, peaks = jnp.full(len(points), _MAX_REGIONS, jnp.int32), jnp.zeros(_MAX_REGIONS, jnp.int32)
    return jax.lax.while_loop(
        lambda now: free(now).any() & (now.count < _MAX_REGIONS),
        found,
        _Division(points, levels, weights, regions, peaks, jnp.int32(0)),
    )


def _weigh(logdensity: LogDensity, draws: PyTree, division: _Division, num_replicates: int) -> Modes:
    (heights, rows), points, weights = _flatten(logdensity, draws), division.points, division.weights

    def by_replicate(values: jax.Array) -> jax.Array:
        replicates = np.arange(len(rows)) * num_replicates // len(rows)
        return jax.ops.segment_sum(values[: len(rows)], replicates, num_replicates)

    members = weights[:, None] * jax.nn.one_hot(division.regions, _MAX_REGIONS + 1, dtype=points.dtype)
    held = by_replicate(members)
    shares, sizes = held.sum(0), held.sum(1, keepdims=True)
    seen = shares > 0
    few = ~seen | (jnp.sum((held / shares[None]) ** 2, axis=0) > 1 / min(_FEW_HOLDERS, num_replicates / 2))
    # The widths within one region, since those of all the draws span the gaps between modes.
    _, widths = _centre_and_scale(points, members[:, jnp.argmax(shares)] / shares.max())
    survey = _Survey(heights, points, weights, jnp.where(widths > 0, widths, 1), division, by_replicate)

    def examine(region: jax.Array, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        news = survey.examine(region, few[region], random.fold_in(random.as_key(0), region))
        return tuple(old.at[region].set(new) for old, new in zip(found, news, strict=True))

    blank, count = jnp.zeros_like(shares), jnp.where(division.count > 1, division.count, 0)
    log_masses, variances, towering = jax.lax.fori_loop(
        jnp.int32(0), count, examine, (blank, blank + jnp.inf, blank > 0)
    )

    # The density has an unknown constant, so masses are compared with the best measured one.
    offsets, anchor = log_masses - jnp.log(shares), jnp.argmin(jnp.where(seen, variances, jnp.inf))
    gaps, variances = offsets - offsets[anchor], variances + variances[anchor]
    # Nothing of a gap within the noise counts, and nearly all of one far beyond it.
    noise = _SIGNIFICANT**2 * variances
    log_due = jnp.log(shares) + jnp.where(seen & (gaps**2 > noise), gaps - noise / gaps, 0)
    # Without draws, only a mass that is well measured counts.
    log_due = jnp.where(~seen & (variances < _UNKNOWN), log_masses - offsets[anchor] - variances, log_due)
    shifts = jnp.nan_to_num(jax.nn.softmax(log_due) - jax.nn.softmax(jnp.log(shares)))
    errors = jackknife_error(held - sizes * shares[None], sizes, jnp)
    return Modes(
        division.regions[: len(rows)],
        shares,
        shifts,
        jax.nn.logsumexp(log_due),
        abs(shifts) > jnp.clip(_ALARMING * errors, _MATERIAL, _GROSS),
        towering & seen & few & (variances > _VAGUE),
    )


class _Survey(NamedTuple):
    heights: _Map
    points: jax.Array
    weights: jax.Array
    widths: jax.Array
    division: _Division
    by_replicate: _Map

    def examine(self, region: jax.Array, few: jax.Array, key: Key) -> tuple[Any, Any, Any]:
        """The log of a region's unnormalised mass, the variance of that, and whether it towers apart."""
        (scout_key, proposal_key), inside = random.split(key), self.division.regions == region
        weights = jnp.where(jnp.any(inside & (self.weights > 0)), self.weights, 1)  # or summits stand in
        inside &= weights > 0
        # A Gaussian flatters the draws that it was fitted to, so the later half is kept back.
        rank, total = jnp.cumsum(inside, dtype=jnp.int32), inside.sum(dtype=jnp.int32)
        halves = inside & (2 * rank <= total + 1), inside & (2 * rank > total)
        fitted, kept = (jax.nn.softmax(jnp.log(weights), where=half) for half in halves)

        # The draws of a starved mode may be copies of one another, or may have only just arrived.
        thin = few | (fitted @ fitted > 1 / _SCOUTS)
        scouts, scout_levels = self._scout(fitted, thin, scout_key)
        stayed = self._belong(region, scouts, scout_levels).astype(fitted.dtype)
        pooled = jnp.where(thin, 0, fitted), jnp.where(thin, stayed / stayed.sum(), 0)
        colour, log_gaussian = _fit_gaussian(jnp.concatenate([self.points, scouts]), jnp.concatenate(pooled))

        proposals = colour(random.normal(proposal_key, (_PROPOSALS, scouts.shape[1]), scouts.dtype))
        levels = self.heights(proposals)
        theirs = jnp.where(
            self._belong(region, proposals, levels), levels - log_gaussian(proposals), -jnp.inf
        )
        ours = jnp.where(kept > 0, self.division.levels - log_gaussian(self.points), jnp.inf)
        size = jnp.where(few, 1, 1 / (kept @ kept))
        return *self._bridge(ours, kept, size, theirs), self._towers(inside, scouts, scout_levels)

    def _scout(self, weights: jax.Array, wanted: jax.Array, key: Key) -> tuple[jax.Array, jax.Array]:
        """Where walks from the weighted points end, and the log density there."""
        quantiles = (jnp.arange(_SCOUTS, dtype=weights.dtype)[:, None] + 0.5) / _SCOUTS
        chosen = jnp.argmax(jnp.cumsum(weights)[None] >= quantiles, axis=1)
        # Time to find the stride, and then to cross a Gaussian about three times.
        num_steps = jnp.where(wanted, jnp.int32(min(100 + 10 * self.points.shape[1], _MAX_STEPS)), 0)
        starts = self.points[chosen], self.division.levels[chosen]
        return _wander(self.heights, starts, self.widths, num_steps, key, uphill=False)

    def _belong(self, region: jax.Array, points: jax.Array, levels: jax.Array) -> jax.Array:
        """Whether the division would have put these points in the region."""

        def sift(other: jax.Array, belong: jax.Array) -> jax.Array:
            peak = self.division.peaks[other]
            joins = _joins(self.heights, self.points[peak], self.division.levels[peak], points, levels)
            return belong & (joins == (other == region))

        return jax.lax.fori_loop(jnp.int32(0), region + 1, sift, levels > -jnp.inf)

    def _towers(self, inside: jax.Array, scouts: jax.Array, scout_levels: jax.Array) -> jax.Array:
        """Whether the scouts stand higher than the other draws, with a gulf before the nearest of those.

        Tempering starves the modes that are narrow and high. A low one with few draws is just a minor mode.
        """
        levels, best = self.division.levels, jnp.argmax(scout_levels)
        outside = ~inside & (self.weights > 0) & (levels > -jnp.inf)
        distances = jnp.sum(((self.points - scouts[best][None]) / self.widths) ** 2, axis=1)
        nearest = jnp.argmin(jnp.where(outside, distances, jnp.inf))[None]
        gulf = _sag(self.heights, scouts[best], scout_levels[best], self.points[nearest], levels[nearest])[0]
        return (gulf > _GULF) & (scout_levels.mean() > levels.mean(where=outside))

    def _bridge(
        self, ours: jax.Array, weights: jax.Array, size: jax.Array, theirs: jax.Array
    ) -> tuple[Any, Any]:
        """Bennett's equation, from log(density / Gaussian) at draws worth `size`, and at the proposals."""
        both = jnp.concatenate([ours, theirs])

        def mistaken(level: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The chances that a draw is taken for a proposal, and a proposal for a draw."""
            return jax.nn.sigmoid(level - ours), jax.nn.sigmoid(theirs - level)

        def bisect(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0] + ends[1]) / 2
            draws, proposals = mistaken(middle)
            high = size * weights @ draws > proposals.sum()
            return jnp.where(high, ends[0], middle), jnp.where(high, middle, ends[1])

        reach, finite = math.log(_PROPOSALS * len(ours)), jnp.isfinite(both)
        ends = (
            both.min(where=finite, initial=jnp.inf) - reach,
            both.max(where=finite, initial=-jnp.inf) + reach,
        )
        level, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, ends)
        draws, proposals = mistaken(level)
        overlap = size * weights @ (draws * (1 - draws)) + proposals @ (1 - proposals)
        # The first is for independent draws, and grows without bound as the overlap fails.
        independent = 1 / overlap - 1 / size - 1 / _PROPOSALS
        deviations = weights * (draws / (weights @ draws) - 1)
        observed = jnp.maximum(deviations @ deviations, jnp.sum(self.by_replicate(deviations) ** 2))
        variance = jnp.maximum(independent, observed + proposals.var() / proposals.mean() ** 2 / _PROPOSALS)
        return level + jnp.log(size / _PROPOSALS), jnp.where(jnp.isfinite(variance), variance, jnp.inf)


def _centre_and_scale(points: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each as one row. The sums start from one of the points, which spares float32 far from zero."""
    origin, weights = points[jnp.argmax(weights)][None], weights[:, None]
    centre = origin + jnp.sum(weights * (points - origin), axis=0, where=weights > 0, keepdims=True)
    return centre, jnp.sqrt(
        jnp.sum(weights * (points - centre) ** 2, axis=0, where=weights > 0, keepdims=True)
    )


def _fit_gaussian(points: jax.Array, weights: jax.Array) -> tuple[_Map, _Map]:
    """A map from standard normals to the fit, and its log density. Correlations shrink by their noise."""
    size, dimension = 1 / (weights @ weights), points.shape[1]
    centre, scale = _centre_and_scale(points, weights)
    stretch, axes = jnp.ones_like(scale), None
    if dimension <= _MAX_DENSE:
        scores = jnp.where(weights[:, None] > 0, (points - centre) / scale, 0)
        identity = jnp.eye(dimension, dtype=points.dtype)
        excess = jnp.nan_to_num(scores.T @ (weights[:, None] * scores) - identity, posinf=0, neginf=0)
        noise = jnp.sum((1 - identity) * (1 - excess**2) ** 2) / size
        kept = jnp.clip(1 - noise / (jnp.sum(excess**2) + 1e-12), 0, 1 - 1 / size**2)
        values, axes = jnp.linalg.eigh(identity + kept * excess)
        stretch = jnp.sqrt(values)[None]

    def colour(normals: jax.Array) -> jax.Array:
        return centre + scale * (stretch * normals if axes is None else (stretch * normals) @ axes.T)

    def logdensity(points: jax.Array) -> jax.Array:
        scores = (points - centre) / scale
        normals = (scores if axes is None else scores @ axes) / stretch
        return -jnp.sum(normals**2 + math.log(2 * math.pi), axis=1) / 2 - jnp.log(scale * stretch).sum()

    return colour, logdensity
