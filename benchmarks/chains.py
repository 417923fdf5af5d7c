"""Steps per second against the number of chains, under mcjax.run in float32.

The target is a skewed product in 10 dimensions, and only the last state is kept. Compilation is left out,
and each run is lengthened until it takes about a quarter of a second.
"""

import numpy as np

import mcjax
from benchmarks import figures, harness, products

DIMENSION = 10


def measure(kernel, num_chains, duration):
    positions = np.random.default_rng(0).standard_normal((num_chains, DIMENSION), np.float32)

    def work(num_steps):
        return lambda: mcjax.run(kernel, positions, 0, num_draws=1, thin=num_steps, progress=False).draws

    num_steps = 8
    harness.seconds(work(num_steps))
    while (seconds := harness.seconds(work(num_steps))) < duration / 4:
        num_steps *= 4
    num_steps = max(8, round(num_steps * duration / seconds))
    seconds = harness.side_by_side({"run": work(num_steps)})["run"]["seconds"]
    return {"chains": num_chains, "steps": num_steps, "steps_per_second": num_chains * num_steps / seconds}


FIGURE = (figures.Lines("Steps per second, over all chains", "chains", "steps_per_second", "kernel"),)


def main():
    options = harness.parser(__doc__).parse_args()
    logdensity = products.Skewed(DIMENSION).logdensity
    kernels = [
        mcjax.RandomWalk(logdensity, 0.75),
        mcjax.MALA(logdensity, 0.5),
        mcjax.HMC(logdensity, 0.5, 10),
    ]
    counts, duration = ([1, 64], 0.01) if options.quick else ([1, 8, 64, 512, 4096, 32768], 0.25)
    rows = [
        harness.show({"kernel": type(kernel).__name__} | measure(kernel, count, duration))
        for kernel in kernels[: 1 if options.quick else None]
        for count in counts
    ]
    figures.draw(harness.report("chains", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
