"""Steps per second on 1,024 chains: mcjax.run beside BlackJAX under vmap and scan, with equal tuning.

Both keep only the last state, in float32 unless --float64. Compilation is timed apart. The limit is a
scan of bare batched density or gradient evaluations, as many as the kernel makes, under vmap and jit.
"""

import statistics
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness, posteriors

NUM_LEAPFROG = 10


def standard_normal(x):
    return -0.5 * jnp.sum(x**2)


def pairs(logdensity, dimension, scale):
    """Each algorithm in both libraries, at about its best step for a target of this scale."""
    walk, langevin, leap = (
        2.4 * scale / dimension**0.5,
        scale**2 / dimension ** (1 / 3),
        0.9 * scale / dimension**0.25,
    )
    normal_steps = blackjax.mcmc.random_walk.normal(jnp.asarray(walk))
    return {
        "RandomWalk": (
            mcjax.RandomWalk(logdensity, walk),
            blackjax.additive_step_random_walk(logdensity, normal_steps),
        ),
        "MALA": (mcjax.MALA(logdensity, langevin), blackjax.mala(logdensity, langevin)),
        "HMC": (
            mcjax.HMC(logdensity, leap, NUM_LEAPFROG),
            blackjax.hmc(logdensity, leap, jnp.ones(dimension), NUM_LEAPFROG),
        ),
    }


def blackjax_loop(algorithm, positions, num_steps, observe=lambda info: None):
    @jax.jit
    def loop(positions, key):
        def step(states, key):
            states, info = jax.vmap(algorithm.step)(jax.random.split(key, len(positions)), states)
            return states, observe(info)

        states, observed = jax.lax.scan(
            step, jax.vmap(algorithm.init)(positions), jax.random.split(key, num_steps)
        )
        return states.position, observed

    return lambda: loop(positions, jax.random.key(0))


def bare_loop(logdensity, positions, num_evaluations, with_gradient):
    """Each evaluation feeds the next, so that none can be skipped."""

    def nudged(x):
        if with_gradient:
            value, gradient = jax.value_and_grad(logdensity)(x)
            return x + 1e-9 * (gradient + value)
        return x + 1e-9 * logdensity(x)

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, num_evaluations, lambda _, x: jax.vmap(nudged)(x), x))
    return lambda: loop(positions)


FIGURE = (
    figures.Bars("Speed over BlackJAX's", "{target}, {kernel}", {"mcjax": "ratio"}, reference=1),
    figures.Bars(
        "Speed over that of bare evaluations", "{target}, {kernel}", {"mcjax": "of_limit"}, reference=1
    ),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--only", nargs="+", help="targets or kernels, such as d=10 MALA")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    warnings.simplefilter("ignore", mcjax.SamplingWarning)
    num_chains = 64 if options.quick else 1024
    targets = {f"d={d}": (standard_normal, d, 1.0, d + 10) for d in (2, 10, 100, 1000)}
    targets["logistic"] = (posteriors.pima(standardise=True).logdensity, 8, 0.12, 500)

    rows = []
    for name, (logdensity, dimension, scale, work) in list(targets.items())[: 1 if options.quick else None]:
        positions = jnp.asarray(scale * np.random.default_rng(0).normal(size=(num_chains, dimension)))
        for algorithm, (ours, theirs) in pairs(logdensity, dimension, scale).items():
            if options.only and not {name, algorithm} <= set(options.only):
                continue
            evaluations = NUM_LEAPFROG if algorithm == "HMC" else 1
            num_steps = 10 if options.quick else 200_000 // work // (4 if algorithm == "HMC" else 1)
            times = harness.side_by_side(
                {
                    "mcjax": lambda k=ours, x=positions, n=num_steps: (
                        mcjax.run(k, x, 0, num_draws=1, thin=n).draws
                    ),
                    "blackjax": blackjax_loop(theirs, positions, num_steps),
                    "bare": bare_loop(
                        logdensity, positions, num_steps * evaluations, algorithm != "RandomWalk"
                    ),
                }
            )
            seconds = {who: time["seconds"] for who, time in times.items()}
            row = {
                "target": name,
                "kernel": algorithm,
                "steps_per_second": num_chains * num_steps / seconds["mcjax"],
            }
            row |= {
                "ratio": seconds["blackjax"] / seconds["mcjax"],
                "of_limit": seconds["bare"] / seconds["mcjax"],
            }
            row |= {f"compile_{who}": times[who]["first"] - seconds[who] for who in ("mcjax", "blackjax")}
            rows.append(harness.show(row))
    ratios = [row["ratio"] for row in rows]
    rows.append(
        harness.show({"geometric_mean_ratio": statistics.geometric_mean(ratios), "least_ratio": min(ratios)})
    )
    figures.draw(harness.report("throughput", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
