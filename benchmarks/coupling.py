"""Meeting time against dimension for each coupling, and exact Ising draws per second.

Meeting times count coupled steps at lag 1, from starts drawn from N(1, 4 I). The target is N(0, I); for the
Gibbs samplers, whose chains would meet at once there, neighbouring coordinates are correlated.
"""

import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness
from mcjax.core import random
from mcjax.coupling import NotMetError, WithCoupling, monotone_from_the_past, total_variation_bound
from mcjax.targets import Gaussian, Ising


def standard(x):
    return -0.5 * x @ x


def chain(x):
    return standard(x) + 0.4 * x[1:] @ x[:-1]


def couplings(d):
    walk, mala = mcjax.RandomWalk(standard, 2.38 / d**0.5), mcjax.MALA(standard, 0.5 / d ** (1 / 3))
    return {
        "RandomWalk, reflection": walk,
        "RandomWalk, maximal": WithCoupling(walk, "maximal"),
        "MALA, reflection": mala,
        "MALA, maximal": WithCoupling(mala, "maximal"),
        "HMC": mcjax.HMC(standard, 0.3 / d**0.25, round(4 * d**0.25)),
        "Independence": mcjax.Independence(standard, Gaussian(np.zeros(d), 1.5 * np.eye(d))),
        "GaussianGibbs": mcjax.GaussianGibbs(chain),
    }


def meeting_times(dimensions, num_pairs, max_steps):
    for d in dimensions:
        for name, kernel in couplings(d).items():
            row = {"coupling": name, "dimension": d, "num_pairs": num_pairs}

            def start(key, d=d):
                return 1 + 2 * random.normal(key, (d,))

            try:
                bound = total_variation_bound(
                    kernel, start, 0, num_pairs=num_pairs, lag=1, max_steps=max_steps
                )
            except NotMetError:
                yield {**row, "not_all_met_within": max_steps}
            else:
                waits = bound.meeting_times - 1
                yield {**row, "mean": waits.mean(), "median": np.median(waits), "longest": int(waits.max())}


def ising_draws(side, sizes):
    for temperature, num_draws in sizes.items():
        model, up = Ising(side, temperature), jnp.ones((side, side), jnp.int8)

        def draw(model=model, up=up, num_draws=num_draws):
            return monotone_from_the_past(model.kernel(), -up, up, 0, num_draws=num_draws)

        result = draw()  # also compiles
        energies = model.energy(result.draws)
        yield {
            "side": side,
            "temperature": temperature,
            "num_draws": num_draws,
            "draws_per_second": num_draws / harness.seconds(draw),
            "median_sweeps_back": np.median(result.horizons),
            "energy": float(energies.mean()),
            "standard_error": float(energies.std(ddof=1) / num_draws**0.5),
            "infinite_lattice_energy": model.onsager_energy,
        }


FIGURE = (
    figures.Lines("Mean meeting time, where all pairs met", "dimension", "mean", "coupling"),
    figures.Bars("Exact Ising draws per second", "T = {temperature}", {"mcjax": "draws_per_second"}),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=["meeting", "ising"])
    options, rows = parser.parse_args(), []
    if options.only != "ising":
        rows += map(
            harness.show, meeting_times(*([2], 8, 1000) if options.quick else ([2, 8, 64], 128, 5000))
        )
    if options.only != "meeting":
        sizes = (4, {4.0: 16}) if options.quick else (32, {4.0: 4096, 3.0: 2048, 2.5: 512, 2.269: 32})
        rows += map(harness.show, ising_draws(*sizes))
    figures.draw(
        harness.report("coupling" + (f"_{options.only}" if options.only else ""), options, rows), *FIGURE
    )


if __name__ == "__main__":
    main()
