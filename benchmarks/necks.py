"""Misses and false alarms of the check for a neck that the chains never entered.

Plain HMC samples each target as it is written, in float32, for several seeds and lengths. A run is wrong if
the mean of the first coordinate is off by over 0.1 standard deviations, or its standard deviation by over
10%. It is right if both errors are under half that, and otherwise borderline. For each class, a row counts
the runs, the neck warnings, the runs with any warning, and those whose median E-BFMI is under 0.3.
"""

import warnings
from collections import Counter

import numpy as np

import mcjax
from benchmarks import figures, harness, hierarchies

TUNED_ON = {
    "schools": lambda: [hierarchies.schools(1.0, noise) for noise in (1, 0.2)] + [hierarchies.schools(0.0)],
    "funnel": lambda: [hierarchies.funnel(scale) for scale in (3.0, 0.7)],
    "slopes": lambda: [hierarchies.slopes(spread) for spread in (0.3, 0.5, 1)],
    "student_effects": lambda: [hierarchies.student_effects(shape) for shape in (1.5, 8.0)],
}
HELD_OUT = {
    "walk": lambda: [hierarchies.walk(step) for step in (0.3, 1.5)],
    "counts": lambda: [hierarchies.counts(spread) for spread in (0.3, 1)],
    "local_scales": lambda: [hierarchies.local_scales(shape) for shape in (1.5, 8.0)],
    "skewed": lambda: [hierarchies.skewed(200)],
    "heavy": lambda: [hierarchies.heavy()],
    "walled": lambda: [hierarchies.walled()],
}
LENGTHS = {"num_draws": 100}, {"num_draws": 400}, {"min_ess": 400}


def plain_hmc(logdensity):
    return mcjax.HMC(logdensity, 0.5, 1)


def outcome(case, seed, length):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mcjax.SamplingWarning)
        result = mcjax.sample(case.logdensity, np.zeros(case.dimension), seed, method=plain_hmc, **length)
    first = result.draws[..., 0].astype(float)
    error = max(abs(first.mean() - case.mean), abs(first.std() - case.sd)) / case.sd
    signs = {
        "runs": True,
        "neck": any("miss a neck" in str(warning.message) for warning in caught),
        "warned": caught,
        "ebfmi": np.median(result.ebfmi()) < 0.3,
    }
    verdict = "wrong" if error > 0.1 else "borderline" if error > 0.05 else "right"
    return verdict, Counter({name: int(bool(sign)) for name, sign in signs.items()})


def measure(name, cases, lengths, num_seeds):
    totals = {verdict: Counter() for verdict in ("wrong", "borderline", "right")}
    for case in cases:
        for seed in range(num_seeds * len(lengths)):
            verdict, signs = outcome(case, 100 + seed, lengths[seed % len(lengths)])
            totals[verdict].update(signs)
    for verdict, counts in totals.items():
        if counts:
            yield {"target": name, "held_out": name in HELD_OUT, "verdict": verdict, **counts}


FIGURE = (
    figures.Bars(
        "Share of runs with each sign",
        "{target}, {verdict}",
        {
            "neck warning": lambda row: row["neck"] / row["runs"],
            "E-BFMI under 0.3": lambda row: row["ebfmi"] / row["runs"],
        },
    ),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", help="targets; by default, all")
    parser.add_argument("--seeds", type=int, default=4, help="for each length")
    options, targets = parser.parse_args(), TUNED_ON | HELD_OUT
    sizes = (LENGTHS[:1], 1) if options.quick else (LENGTHS, options.seeds)
    names = options.names or (["funnel"] if options.quick else targets)
    rows = [harness.show(row) for name in names for row in measure(name, targets[name](), *sizes)]
    figures.draw(harness.report("necks", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
