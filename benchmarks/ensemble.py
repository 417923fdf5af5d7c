"""The stretch move beside emcee's: steps of the whole ensemble per second.

Both run 64 walkers on a correlated Gaussian in 10 dimensions, in float64, and keep every position.
emcee gets a vectorised NumPy density, its fastest form here.
"""

import emcee
import jax
import numpy as np

import mcjax
from benchmarks import figures, harness

WALKERS, DIMENSION = 64, 10


FIGURE = (figures.Bars("Steps of the ensemble per second", "sampler", {"speed": "steps_per_second"}),)


def main():
    options = harness.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    num_steps = 50 if options.quick else 10_000
    precision = np.linalg.inv(0.9 ** np.abs(np.subtract.outer(range(DIMENSION), range(DIMENSION))))
    start = np.random.default_rng(0).normal(size=(WALKERS, DIMENSION))

    def logdensity(x):
        return -0.5 * ((x @ precision) * x).sum(-1)

    kernel, draws = mcjax.StretchMove(logdensity), {}

    def with_emcee():
        sampler = emcee.EnsembleSampler(WALKERS, DIMENSION, logdensity, vectorize=True)
        sampler.random_state = np.random.RandomState(0).get_state()
        sampler.run_mcmc(start, num_steps)
        draws["emcee"] = sampler.get_chain()

    def with_run():
        draws["mcjax.run"] = mcjax.run(kernel, start[None], 0, num_draws=num_steps, progress=False).draws[0]

    scan = jax.jit(lambda start, key: mcjax.scan(kernel, kernel.init(start, key), key, num_steps)[1].draws)

    def with_scan():
        draws["mcjax.scan"] = np.asarray(scan(start, jax.random.key(0)))

    contenders = {"emcee": with_emcee, "mcjax.run": with_run, "mcjax.scan": with_scan}
    times = harness.side_by_side(contenders, repeats=1 if options.quick else 3)
    rows = [
        harness.show(
            {
                "sampler": name,
                "steps_per_second": num_steps / time["seconds"],
                "times_emcee": times["emcee"]["seconds"] / time["seconds"],
                "first_call_seconds": time["first"],
                # The same algorithm, so these must agree. The true variance is 1.
                "acceptance": float(np.mean(np.diff(draws[name][..., 0], axis=0) != 0)),
                "variance": float(np.mean(draws[name][num_steps // 5 :] ** 2)),
            }
        )
        for name, time in times.items()
    ]
    figures.draw(harness.report("ensemble", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
