"""Adaptive rejection sampling, for log-concave densities of one variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.pytree import select
from mcjax.core.random import Key
from mcjax.direct.calls import as_support, log_values, reals
from mcjax.direct.hull import (
    Tangents,
    bends_up,
    open_ends,
    sags,
    squeeze_depths,
    squeezed_share,
    tangents_at,
    upper_hull,
)
from mcjax.direct.thinning import draw_under

_SPARE_KNOTS = 10
_FINE_KNOTS, _SQUEEZE_KNOTS = 64, 256
_RESPREAD_FROM = 32  # draws
_SQUEEZE_FROM = 2**15
_PROBES = 4.0 ** np.arange(10)  # distances into the tails, in widths of the bulk


@displayed
class AdaptiveRejectionResult(NamedTuple):
    """What `adaptive_rejection` returns. If any flag is set, the draws are NaN.

    Attributes:
        draws: a vector of independent draws.
        acceptance_rate: under the final hull.
        not_log_concave: the log density rose above a tangent, or sank below a chord.
        improper: the knots do not enclose the mode, so the hull's integral is infinite.
        nonfinite: the log density was NaN, or a given knot had no finite tangent or lay outside the support.
        exhausted: `max_steps` ran out.
    """

    draws: jax.Array
    acceptance_rate: jax.Array
    not_log_concave: jax.Array
    improper: jax.Array
    nonfinite: jax.Array
    exhausted: jax.Array


def adaptive_rejection(
    logdensity: Callable[[Any], Any],
    knots: Any,
    key: Key | int,
    *,
    num_draws: int = 1000,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    expand: bool = False,
    max_steps: int = 1000,
) -> AdaptiveRejectionResult:
    """Exact, independent draws from a log-concave density of one variable.

    The tangents of the log density at the knots bound it from above, and proposals come from the
    piecewise exponential law under them. At first every proposal becomes a knot, until the chords show
    that at least half will be accepted. For 32 draws or more the knots are then respread, 64 of them,
    which takes the acceptance rate to about 0.999. From 32,768 draws on there are 256, a squeeze accepts
    most proposals unseen, and the density is checked against hull and squeeze at 16,384 even quantiles.

    A density that is not log-concave, an improper hull and a NaN are errors. Under `jit`, as in a Gibbs
    block, they set the result's flags and make the draws NaN.

    Args:
        logdensity: a concave function of one number. Its slope comes from autodiff.
        knots: points inside the support, in any order. Towards each infinite end, the log density
            must fall at the outermost one.
        key: a JAX key or an integer seed.
        num_draws: how many draws.
        lower, upper: the ends of the interval outside which the density is zero.
        expand: step outwards from knots that fail to enclose the mode, which in a Gibbs block moves.
        max_steps: bounds the knots added, and the rounds of proposals.

    >>> result = adaptive_rejection(lambda x: 2 * jnp.log(x) - x, [1, 5], 0, lower=0)
    >>> float(result.draws.mean().round()), bool(result.acceptance_rate > 0.99)
    (3.0, True)
    """
    checks.function("logdensity", logdensity)
    knots, support = reals(knots, "knots"), as_support(lower, upper)
    if knots.ndim > 1:
        raise ValueError(
            f"knots must be a vector, but has shape {knots.shape}. For many densities, use vmap."
        )
    if not checks.is_traced((knots, support)):
        given, (lower, upper) = np.asarray(knots), np.asarray(support)
        if not np.all(np.isfinite(given) & (given >= lower) & (given <= upper)):
            raise ValueError(f"knots must be finite and within the support ({lower}, {upper}), not {given}.")
    result = compiled(
        _sample,
        logdensity,
        knots,
        support,
        random.key_words(key),
        checks.count("max_steps", max_steps),
        num_draws=checks.count("num_draws", num_draws),
        expand=checks.choice("expand", expand, (False, True)),
    )
    if not checks.is_traced(result):
        _report(result)
    return result


def _report(result: AdaptiveRejectionResult) -> None:
    if result.nonfinite:
        raise ValueError(
            "logdensity is NaN inside the support, or it or its slope is not finite at one of the knots. "
            "Pass lower= and upper=, between which it holds, and knots where the density is positive."
        )
    if result.not_log_concave:
        raise ValueError(
            "The density is not log-concave: logdensity rises above one of its own tangents, or sinks "
            "below a chord. Use quantile_from_density with inversion, which needs no such shape."
        )
    if result.improper:
        raise ValueError(
            "The knots leave the hull improper: logdensity must fall towards each infinite end "
            "at the outermost knot. Put knots on both sides of the mode, or pass bounds or expand=True."
        )
    if result.exhausted:
        raise ValueError(
            "The proposal budget was exhausted before the hull fitted the density. "
            "Put the knots nearer to the mode, or raise max_steps."
        )


class _Search(NamedTuple):
    tangents: Tangents
    support: jax.Array
    rounds: jax.Array
    fitted: jax.Array
    not_log_concave: jax.Array
    nonfinite: jax.Array


def _sample(
    logdensity: Any, knots: Any, support: Any, key: Key, max_steps: Any, num_draws: int, expand: bool
) -> AdaptiveRejectionResult:
    knots, support = jnp.sort(knots.ravel()), support.astype(knots.dtype)
    search_key, draw_key = random.split(key)
    search = _adapt(logdensity, knots, support, search_key, expand, max_steps)
    tangents, not_log_concave = search.tangents, search.not_log_concave
    improper = open_ends(tangents, search.support).any()
    squeezed = num_draws >= _SQUEEZE_FROM
    if num_draws >= _RESPREAD_FROM:
        count = _SQUEEZE_KNOTS if squeezed else _FINE_KNOTS
        tangents, bent = _respread(logdensity, tangents, search.support, support, count)
        not_log_concave |= bent & search.fitted

    hopeless = not_log_concave | improper | search.nonfinite
    hull = upper_hull(tangents, search.support)
    depths = squeeze_depths(tangents, hull) if squeezed else None
    draws, rate = draw_under(logdensity, hull, depths, draw_key, num_draws, ~hopeless * max_steps)
    highest, lowest = jnp.any(draws == jnp.inf), jnp.any(draws == -jnp.inf)
    flags = (
        not_log_concave | (highest & ~hopeless),
        improper,
        search.nonfinite | (lowest & ~hopeless),
        jnp.isnan(draws).any() & ~hopeless,
    )
    return AdaptiveRejectionResult(jnp.where(jnp.stack(flags).any(), jnp.nan, draws), rate, *flags)


def _adapt(logdensity: Any, knots: Any, support: Any, key: Key, expand: bool, max_steps: int) -> _Search:
    """Turn proposals into knots. Repeated knots hold the spare places, and are the first to make room."""

    def unfinished(search: _Search) -> jax.Array:
        stuck = open_ends(search.tangents, search.support).any() & (not expand)
        return ~(search.fitted | search.not_log_concave | search.nonfinite | stuck) & (
            search.rounds < max_steps
        )

    def add_knot(search: _Search) -> _Search:
        tangents, (lower, upper) = search.tangents, search.support
        first, last = tangents.knots[0], tangents.knots[-1]
        hull, (open_left, open_right) = (
            upper_hull(tangents, search.support),
            open_ends(tangents, search.support),
        )
        fitted = ~(open_left | open_right) & (squeezed_share(tangents, hull) >= 0.5)
        x, _, _ = hull.quantile(random.uniform(random.fold_in(key, search.rounds), (), knots.dtype))
        step = jnp.where(last > first, 2 * (last - first), 1 + jnp.abs(first) / 1000)
        x = jnp.select([open_left, open_right], [first - step, last + step], x)
        # A hull that is far too high has all its mass at an end, where there may be no tangent.
        x = jnp.select([x <= lower, x >= upper], [(lower + first) / 2, (last + upper) / 2], x)
        new = tangents_at(logdensity, x)
        # The support is an interval, and it ends where the density vanishes or underflows.
        vanished = ~new.finite & (new.heights < tangents.heights.max() - 1000)
        beyond = vanished & jnp.stack([x < first, x > last])
        grown = select(new.finite, _insert(tangents, new, hull.masses), tangents)
        hole = (new.heights == -jnp.inf) & ~beyond.any()
        added = _Search(
            grown,
            jnp.where(beyond, x, search.support),
            search.rounds + 1,
            fitted,
            hole | bends_up(grown),
            jnp.isfinite(x) & ~(new.heights < jnp.inf),
        )
        return select(fitted, added._replace(tangents=tangents, support=search.support), added)

    given = tangents_at(logdensity, knots)
    broken = ~jnp.all(given.finite & (knots >= support[0]) & (knots <= support[1]))
    padded = jax.tree.map(lambda part: jnp.pad(part, (0, _SPARE_KNOTS), mode="edge"), given)
    start = _Search(padded, support, jnp.int32(0), jnp.asarray(False), bends_up(given), broken)
    return jax.lax.while_loop(unfinished, add_knot, start)


def _insert(tangents: Tangents, new: Tangents, masses: jax.Array) -> Tangents:
    """Add a knot in its place, and drop a repeated one or else the lightest. The outermost stay."""
    knots, index = tangents.knots, jnp.arange(len(masses))
    worth = jnp.where(knots[1:-1] == knots[2:], -1, jnp.nan_to_num(masses[1:-1]))
    kept = jax.tree.map(
        lambda part: jnp.where(index <= jnp.argmin(worth), part, jnp.roll(part, -1)), tangents
    )
    place = (kept.knots[:-1] < new.knots).sum()
    return jax.tree.map(
        lambda part, one: jnp.where(index < place, part, jnp.where(index == place, one, jnp.roll(part, 1))),
        kept,
        new,
    )


def _respread(
    logdensity: Any, coarse: Tangents, support: Any, declared: Any, count: int
) -> tuple[Tangents, jax.Array]:
    """Tangents at the quantiles of the hull's cube root, which about minimise its excess mass.

    Also whether they, or probes far into the tails where proposals never go, contradict concavity.
    """
    dtype, first, last = coarse.knots.dtype, coarse.knots[0], coarse.knots[-1]
    flattened = upper_hull(Tangents(coarse.knots, coarse.heights / 3, coarse.slopes / 3), support)
    knots, _, _ = flattened.quantile((np.arange(count, dtype=dtype) + 0.5) / count)
    steps = (knots[3 * count // 4] - knots[count // 4]) * _PROBES.astype(dtype)
    fine = tangents_at(logdensity, knots.at[0].min(first).at[-1].max(last))

    # The density may end, or underflow, anywhere beyond the knots that are known to be good.
    ends = jnp.where(fine.knots < first, 0, -1)
    outside = (fine.knots < first) | (fine.knots > last)
    fine = select(outside & ~fine.finite.all(), jax.tree.map(lambda part: part[ends], coarse), fine)

    probes = jnp.concatenate([fine.knots[0] - steps[::-1], fine.knots[-1] + steps])
    values = log_values("logdensity", logdensity, probes).astype(dtype)
    probed = probes, jnp.where((probes > declared[0]) & (probes < declared[1]), values, jnp.nan)
    line = [
        jnp.concatenate([far[: len(steps)], near, far[len(steps) :]])
        for far, near in zip(probed, fine[:2], strict=True)
    ]
    return fine, bends_up(fine) | ~fine.finite.all() | sags(*line)
