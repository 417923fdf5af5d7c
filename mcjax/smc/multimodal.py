"""Draws from a density whose modes differ in width, with the right weights.

Tempering from a prior starves narrow modes. This starts from a law that has them already:

1. Many climbs find the modes.
2. Walkers explore each, and EM fits a mixture q of Student t laws to them. One more component, whose walkers
   come down from the starts, takes up any mass that has no summit, such as a slab under a spike.
3. Importance sampling weighs the components roughly.
4. An SMC sampler goes from q to π through q^(1−β) π^β, with moves that jump between the components.

Only the last step makes the estimates, so the fit need only be rough.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random, weights
from mcjax.core.compilation import compiled
from mcjax.core.kernel import LogDensity, evaluate
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, all_finite, evolve, pytree_dataclass, ravel, select, unravel_like
from mcjax.core.random import Key
from mcjax.core.transforms import Constrain, Unconstrained
from mcjax.mcmc.students import Students
from mcjax.smc.bridges import Tempering
from mcjax.smc.crossing import as_constrain, as_draws, cross, unconstrained
from mcjax.smc.feynman_kac import take
from mcjax.smc.mode_jumps import DEGREES, ModeJump, ModeLaw
from mcjax.smc.samplers import SMCResult, as_result
from mcjax.smc.summits import ENOUGH_HITS, Summits, centre_and_widths, find_summits

_ROUNDS, _STEPS, _THIN = 12, 9, 3  # of EM, of the walkers in each, and between the points that it uses
_MAX_STAGES = 1000
_JUMP_CHANCE = 0.5
_MATERIAL = 0.01  # of all the mass


@pytree_dataclass
class _Flat:
    """The log density of a flat, unconstrained position."""

    logdensity: LogDensity
    constrain: Constrain | None
    like: PyTree

    def __call__(self, row: jax.Array) -> jax.Array:
        free = self.logdensity if self.constrain is None else Unconstrained(self.logdensity, self.constrain)
        return evaluate(free, unravel_like(self.like)(row)).logdensity.astype(row.dtype)

    def positions(self, rows: jax.Array) -> PyTree:
        free = unravel_like(self.like)(rows)
        return free if self.constrain is None else jax.vmap(self.constrain)(free)


@pytree_dataclass
class _Ratio:
    target: _Flat
    law: ModeLaw

    def __call__(self, row: jax.Array) -> jax.Array:
        return self.target(row) - self.law(row)


def _search(
    logdensity: LogDensity, constrain: Any, starts: PyTree, key: Key, num_climbs: Any, max_modes: int
) -> tuple[Summits, jax.Array, jax.Array, PyTree, Any]:
    free, strays = unconstrained(starts, constrain)
    target, rows = _Flat(logdensity, constrain, take(free, 0)), ravel(free, batch_axes=1)
    rows = rows.astype(jnp.promote_types(rows.dtype, jnp.float32))
    summits, *lost = find_summits(lambda row: weights.clean(target(row))[0], rows, key, num_climbs, max_modes)
    return summits, jnp.exp(jnp.stack(lost) - jax.nn.logsumexp(summits.log_masses)), rows, target.like, strays


def _fit(
    target: _Flat, summits: Summits, starts: jax.Array, key: Key, count: int
) -> tuple[ModeLaw, jax.Array, jax.Array]:
    """The mixture, `count` draws from it, and each mode's rough share of the mass."""
    keys, dimension = random.split(key, _ROUNDS * _STEPS + 2), summits.points.shape[1]
    found = jnp.append(True, summits.levels > -jnp.inf)
    equal = (found / found.sum()).astype(summits.levels.dtype)

    def refit(now: tuple[Students, Any], keys: Key) -> Any:
        def walk(states: Any, key: Key) -> Any:
            states, _ = jax.vmap(ModeJump(target, ModeLaw(old), 0.0))(states, random.split(key, count))
            return states, states.position

        old = now[0]
        states, visited = jax.lax.scan(walk, now[1], keys)
        z = old.whitened(rows := visited[_THIN - 1 :: _THIN].reshape(-1, dimension))
        # The E step of a t law: far points count less.
        shares = jax.nn.softmax(old.log_terms(jnp, z, DEGREES), 0) * (DEGREES + dimension)
        shares /= DEGREES + (z**2).sum(2)
        # The old fit counts as d + 1 points, so it stays without any.
        new = old.refitted(jnp, rows, shares, (dimension + 1) / (dimension + 1 + shares.sum(1)))
        sound = jax.vmap(lambda new, old: select(all_finite(new), new, old))(new, old)
        return (sound._replace(weights=equal), states), None

    (centre, widths), numbers = centre_and_widths(starts), jnp.arange(count)
    broad = centre, jnp.diag(widths), jnp.diag(1 / widths)
    peaked = summits.points, summits.factors, summits.inverse_factors
    first = Students(
        equal, *(jnp.concatenate([one[None], rest]) for one, rest in zip(broad, peaked, strict=True))
    )
    homes = numbers % found.sum()
    rows = jnp.where(homes[:, None] > 0, first.means[homes], starts[numbers // found.sum() % len(starts)])
    walkers = jax.vmap(lambda row: evaluate(target, row))(rows)
    (even, _), _ = jax.lax.scan(refit, (first, walkers), keys[2:].reshape(_ROUNDS, _STEPS))

    def weigh(law: ModeLaw, key: Key) -> Any:
        rows = jax.vmap(law.draw)(random.split(key, count))
        chances = jnp.exp(weights.normalize(weights.clean(jax.vmap(_Ratio(target, law))(rows))[0])[0])
        shares = chances @ jax.nn.softmax(jax.vmap(law.parts)(rows)[0])
        # Half stays even, for a mode whose poor fit hides its mass.
        return ModeLaw(even._replace(weights=(shares + equal) / 2)), (law, rows, shares[1:])

    return take(jax.lax.scan(weigh, ModeLaw(even), keys[:2])[1], 1)


def sample_modes(
    logdensity: LogDensity,
    starts: PyTree,
    key: Key | int,
    *,
    constraints: Any = None,
    num_particles: int = 4000,
    num_climbs: int = 100_000,
    max_modes: int = 32,
) -> SMCResult:
    """Find the modes of a differentiable density, and draw from it with their right weights.

    The result is like that of `sample`, with log ∫ exp(logdensity) as `log_evidence`. A mode that no climb
    reaches is left out, unseen. There is a warning, and `doubtful` is set, if a mode that matters was reached
    by fewer than ten climbs, or found no room, or if the gradient fails where the density matters.

    Args:
        logdensity: log π. For the evidence, the log of the normalised prior plus the log likelihood.
        starts: points scattered over wherever a mode may be, such as a thousand draws from the prior, with a
            leading axis. Climbs start from them, and then from random blends of them.
        key: a JAX key or an integer seed.
        constraints: sets from `mcjax.constraints`. Give them for bounded variables.
        num_particles: how many draws to make.
        num_climbs: each takes about 150 gradients, most of them to choose its start. While some mode has been
            reached by fewer than ten, the search goes on, for up to four times as long. It is raised to the
            number of starts, and to whole batches.
        max_modes: the bound on the modes kept, which are the heaviest.
    """
    starts = as_draws(starts, None, minimum=16, root="starts")
    constrain = as_constrain(constraints, starts, "starts")
    count = checks.count("num_particles", num_particles, 64)
    search_key, fit_key, key = random.split(random.as_key(key), 3)
    with jax.debug_nans(False):  # climbs may try points where the density is NaN
        summits, lost, rows, like, strays = compiled(
            _search,
            checks.function("logdensity", logdensity),
            constrain,
            starts,
            search_key,
            max(checks.count("num_climbs", num_climbs), leading_size(starts)),
            max_modes=checks.count("max_modes", max_modes),
        )
    if not checks.is_traced(summits):
        if strays:
            raise ValueError(f"{int(strays):,} starts break the constraints. Give them on the natural scale.")
        if not (num_modes := int(np.isfinite(summits.levels).sum())):
            raise ValueError(
                "logdensity, or its gradient, is not finite at any of the starts. "
                "Scatter them over its support."
            )
        # Unused places cost time. A power of two seldom changes, and so seldom compiles again.
        summits = jax.tree.map(
            lambda leaf: np.asarray(leaf)[: max(4, 1 << (num_modes - 1).bit_length())], summits
        )

    target = _Flat(logdensity, constrain, like)
    law, draws, shares = compiled(_fit, target, summits, rows, fit_key, count=count)
    rare, (crowded, blind) = (shares > _MATERIAL) & (summits.hits < ENOUGH_HITS), lost > _MATERIAL / 10
    if not checks.is_traced(shares) and blind:
        checks.warn(
            "The gradient of logdensity is NaN or infinite at points where the density is not negligible, so "
            "modes there may have been missed. Look for an overflow, as of exp in logsumexp, and clip it."
        )
    elif not checks.is_traced(shares) and crowded:
        checks.warn(f"There are more modes that matter than max_modes={max_modes} has room for. Raise it.")
    elif not checks.is_traced(shares) and rare.any():
        checks.warn(
            f"A mode with about {float(shares[rare].max()):.2g} of the mass was reached by fewer than "
            f"{ENOUGH_HITS} climbs, so others like it may have been missed. Raise num_climbs."
        )
    # `sample` would go on to check the modes' weights, which these jumps leave no way of starving.
    bridge, move = Tempering(_Ratio(target, law)), ModeJump(target, law, _JUMP_CHANCE)
    result = as_result(cross(law, bridge, draws, key, move, None, None, _MAX_STAGES, None)[0])
    draws = compiled(_Flat.positions, target, result.draws)
    return evolve(result, draws=draws, doubtful=result.doubtful | blind | crowded | rare.any())
