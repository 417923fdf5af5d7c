"""A Cycle of Blocks against the same sweep written by hand in JAX, and the Ising sweeps.

The target is a hierarchical normal model in three blocks. The hand-written sweeps carry the log density
from block to block, so they evaluate it once for each.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness
from mcjax.core import random
from mcjax.targets import Ising

SCALES = {"effects": 0.1, "mean": 0.5, "log_scale": 0.3}


def hierarchical(num_groups):
    data = np.random.default_rng(0).normal(1, 2, (20, num_groups)).astype(np.float32)

    def logdensity(p):
        standard = (p["effects"] - p["mean"]) * jnp.exp(-p["log_scale"])
        prior = -(p["mean"] ** 2) / 50 - p["log_scale"] ** 2 / 2 - num_groups * p["log_scale"]
        return prior - jnp.sum(standard**2) / 2 - jnp.sum(jnp.log1p((data - p["effects"]) ** 2))

    return logdensity


def noise_from_jax(key, like):
    step_key, accept_key = jax.random.split(key)
    return jax.random.normal(step_key, like.shape), jax.random.uniform(accept_key)


def noise_from_mcjax(key, like):
    noise, (uniform,) = random.normal_and_uniform(key, like)
    return noise.reshape(like.shape), uniform


def by_hand(logdensity, split, noise):
    def sweep(state, key):
        (position, value), accepted = state, []
        for (name, scale), block_key in zip(SCALES.items(), split(key, len(SCALES)), strict=True):
            step, uniform = noise(block_key, position[name])
            proposed = position[name] + scale * step
            new_value = logdensity(position | {name: proposed})
            accepted.append(jnp.log(uniform) < new_value - value)
            position = position | {name: jnp.where(accepted[-1], proposed, position[name])}
            value = jnp.where(accepted[-1], new_value, value)
        return (position, value), (position, accepted)

    return lambda position, key: (position, logdensity(position)), sweep


def composed(logdensity):
    kernel = mcjax.Cycle(*(mcjax.Block(mcjax.RandomWalk(logdensity, s), name) for name, s in SCALES.items()))

    def sweep(state, key):
        state, info = kernel(state, key)
        return state, (state.position, [part.accepted for part in info])

    return kernel.init, sweep


def looped(init, sweep, positions, num_steps):
    """One loop for all contenders. It returns the whole last state, so that no work can be dropped."""
    keys = jax.random.split(jax.random.key(0), (num_steps, len(jax.tree.leaves(positions)[0])))
    loop = jax.jit(lambda x, keys: jax.lax.scan(jax.vmap(sweep), jax.vmap(init)(x, keys[0]), keys))
    return lambda: loop(positions, keys)


def sweeps(num_chains, num_groups, num_steps):
    logdensity = hierarchical(num_groups)
    positions = {
        name: np.zeros((num_chains, num_groups)[: 1 + (name == "effects")], np.float32) for name in SCALES
    }
    contenders = {
        "cycle": composed(logdensity),
        "by_hand_jax_random": by_hand(logdensity, jax.random.split, noise_from_jax),
        "by_hand_mcjax_random": by_hand(logdensity, random.split, noise_from_mcjax),
    }
    times = harness.side_by_side(
        {name: looped(*pair, positions, num_steps) for name, pair in contenders.items()}, 5
    )
    cycle = times.pop("cycle")["seconds"]
    ratios = {f"time_over_{name}": cycle / time["seconds"] for name, time in times.items()}
    return {
        "chains": num_chains,
        "groups": num_groups,
        "sweeps_per_second": num_chains * num_steps / cycle,
        **ratios,
    }


def ising(method, side, num_steps):
    kernel = Ising(side, 2.269).kernel(method=method)
    loop = looped(kernel.init, kernel.__call__, np.ones((4, side, side), np.int8), num_steps)
    seconds = harness.side_by_side({method: loop})[method]["seconds"]
    return {"ising": method, "side": side, "updates_per_second": 4 * side**2 * num_steps / seconds}


FIGURE = (
    figures.Bars(
        "Time of a Cycle over that of a sweep by hand",
        "{chains} chains, {groups} groups",
        {
            "with jax.random": "time_over_by_hand_jax_random",
            "with mcjax's streams": "time_over_by_hand_mcjax_random",
        },
        reference=1,
    ),
    figures.Bars(
        "Million Ising updates per second",
        "{ising}, side {side}",
        {"mcjax": lambda row: row["updates_per_second"] / 1e6},
    ),
)


def main():
    options = harness.parser(__doc__).parse_args()
    sizes = [(4, 2, 10)] if options.quick else [(1, 8, 20_000), (64, 8, 3000), (1024, 8, 200), (64, 100, 300)]
    lattices = [("checkerboard", 4, 2)] if options.quick else [("checkerboard", 100, 500), ("flip", 100, 20)]
    rows = [harness.show(sweeps(*size)) for size in sizes] + [harness.show(ising(*size)) for size in lattices]
    figures.draw(harness.report("composition", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
