"""Whether error bars stay honest when `sample` stops at `min_ess`.

The target is three independent Gamma(1/2) variables, with mean 1/2 and skewness 2.8, under an unthinned
random walk. A rule that stops when the ESS looks high favours runs that have missed a tail. So each stopped
run is set beside a run of a fixed length, the median of those at which the others stopped. The figure is
the share of intervals, mean ± 2 MCSE, that hold the exact mean; 95.4% is nominal.
"""

import warnings

import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness
from mcjax.constraints import Positive

MEAN = 0.5
CASES = ((64, 1000), (4, 1000), (4, 100))  # chains and min_ess


def gamma(x):
    return jnp.sum((MEAN - 1) * jnp.log(x) - x)


def walk(logdensity):
    return mcjax.RandomWalk(logdensity, 2.5)


def errors(draws):
    return (draws.mean((0, 1), float) - MEAN) / mcjax.diagnostics.mcse_mean(draws)


def measure(num_chains, min_ess, num_seeds):
    def sampled(seed, **length):  # with no rules, warm-up is a brief burn-in and all seeds mix alike
        options = {"method": walk, "rules": [], "num_warmup": 50, "thin": 1, "num_chains": num_chains}
        return mcjax.sample(gamma, np.ones(3), seed, constraints=Positive(), **options, **length).draws

    runs = [sampled(seed, min_ess=min_ess, num_draws=10**5) for seed in range(num_seeds)]
    length = int(np.median([draws.shape[1] for draws in runs]))
    stopped = list(map(errors, runs))
    fixed = [
        errors(draws[:, :length] if draws.shape[1] >= length else sampled(seed, num_draws=length))
        for seed, draws in enumerate(runs)
    ]
    return {
        "chains": num_chains,
        "min_ess": min_ess,
        "median_draws": length,
        "stopped": np.mean(np.abs(stopped) < 2),
        "fixed": np.mean(np.abs(fixed) < 2),
        "standard_error": np.sqrt(0.954 * 0.046 / np.size(fixed)),
    }


FIGURE = (
    figures.Bars(
        "Coverage of mean ± 2 MCSE",
        "{chains} chains, min_ess={min_ess}",
        {"stopped at min_ess": "stopped", "fixed length": "fixed"},
        reference=0.954,
    ),
)


def main():
    options = harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", mcjax.SamplingWarning)  # the shortest fixed runs have an ESS under 400
    cases, num_seeds = (CASES[:1], 2) if options.quick else (CASES, 160)
    rows = [harness.show(measure(*case, num_seeds)) for case in cases]
    figures.draw(harness.report("stopping", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
