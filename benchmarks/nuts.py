"""NUTS on 1,024 chains whose tree depths vary: mcjax.run beside BlackJAX under vmap and scan.

Both use the same step size, unit metric, depth limit and starts, in float32. Compilation is timed apart.
"""

import warnings

import blackjax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness, posteriors
from benchmarks.throughput import blackjax_loop

FIGURE = (
    figures.Bars("Speed over BlackJAX's", "target", {"mcjax": "ratio"}, reference=1),
    figures.Bars("Seconds to compile", "target", {"mcjax": "compile_mcjax", "BlackJAX": "compile_blackjax"}),
)


def main():
    options = harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", mcjax.SamplingWarning)
    num_chains, num_draws = (16, 5) if options.quick else (1024, 100)
    rows = []
    for name, step_size in [("eight_schools", 0.3), ("funnel", 0.2)][: 1 if options.quick else None]:
        target = getattr(posteriors, name)()
        kernel = mcjax.NUTS(target.logdensity, step_size)
        starts = np.random.default_rng(0).normal(size=(num_chains, target.dimension))
        compile_seconds = mcjax.run(kernel, starts, 1, num_draws=1).seconds
        positions = jnp.asarray(mcjax.run(kernel, starts, 1, num_draws=num_draws).state.position)
        peer = blackjax.nuts(target.logdensity, step_size, jnp.ones(target.dimension))
        contenders = {
            "mcjax": lambda k=kernel, x=positions: mcjax.run(k, x, 0, num_draws=num_draws).info.num_gradients,
            "blackjax": blackjax_loop(peer, positions, num_draws, lambda info: info.num_integration_steps),
        }
        times = harness.side_by_side(contenders, repeats=1)
        row = {"target": name, "draws_per_second": num_chains * num_draws / times["mcjax"]["seconds"]}
        row |= {"ratio": times["blackjax"]["seconds"] / times["mcjax"]["seconds"]}
        peer_compile_seconds = times["blackjax"]["first"] - times["blackjax"]["seconds"]
        row |= {"compile_mcjax": compile_seconds, "compile_blackjax": peer_compile_seconds}
        rows.append(harness.show(row | {"gradients_per_draw": float(contenders["mcjax"]().mean())}))
    figures.draw(harness.report("nuts", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
