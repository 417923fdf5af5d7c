"""The exponential collapse of importance and rejection sampling with dimension.

The target is N(0, I) and the proposal N(0, s² I), with s only 1.2. Rejection keeps a share s^(−d) of its
proposals, and importance weights are worth a share (s² / √(2s² − 1))^(−d). The estimate of that share
cannot fall below one over the number of draws, so it ends up far too hopeful.
"""

import warnings

import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness
from mcjax.targets import Gaussian

SCALE = 1.2
MIN_COUNT = 100  # of accepted or effective draws, for a point to enter the fit


def logdensity(x):
    return -jnp.sum(x**2) / 2


def rejection(proposal, num_draws):
    result = mcjax.direct.rejection(
        logdensity, proposal, 0, log_bound=proposal.log_evidence, max_proposals=100 * num_draws
    )
    return float(result.acceptance_rate), int(result.num_accepted)


def importance(proposal, num_draws):
    result = mcjax.integration.importance_sampling(
        lambda x: x[0], logdensity, proposal, 0, num_draws=num_draws
    )
    return float(result.weight_effective_size) / num_draws, float(result.weight_effective_size)


def measure(method, factor, dimensions, num_draws):
    rows = []
    for d in dimensions:
        share, count = method(Gaussian(np.zeros(d), SCALE**2), num_draws)
        row = {"method": method.__name__, "dimension": d, "share": share, "exact": factor**-d, "count": count}
        rows.append(harness.show(row))
    d, share = np.transpose([(row["dimension"], row["share"]) for row in rows if row["count"] >= MIN_COUNT])
    fitted = np.exp(-np.polyfit(d, np.log(share), 1)[0])
    summary = {"method": method.__name__, "factor_per_dimension": fitted, "exact_factor": factor}
    return [*rows, harness.show(summary | {"fitted_up_to": int(d.max())})]


FIGURE = (
    figures.Lines(
        "Share of draws that count (dotted: exact)", "dimension", "share", "method", exact="exact", linear="x"
    ),
)


def main():
    options = harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", mcjax.SamplingWarning)  # the collapse is what they warn of
    num_draws = 1000 if options.quick else 100_000
    cases = [
        (rejection, SCALE, [2, 8, 16, 32, 48, 64]),
        (importance, SCALE**2 / (2 * SCALE**2 - 1) ** 0.5, [2, 8, 32, 64, 128, 256, 384]),
    ]
    rows = []
    for method, factor, dimensions in cases:
        rows += measure(method, factor, dimensions[: 2 if options.quick else None], num_draws)
    figures.draw(harness.report("collapse", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
