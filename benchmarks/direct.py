"""Adaptive rejection and numerical inversion beside `scipy.stats.sampling`, in float64.

Each timing builds the sampler from the density and then draws. SciPy gets the density as plain Python
arithmetic with `math`, the fastest form that it takes, and its default accuracy, which is also mcjax's.
Compilation is reported apart, as the first call.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats
from scipy.stats import sampling

from benchmarks import figures, harness
from mcjax import direct

POSITIVE = (0.0, np.inf)


class Gamma:
    """Scaled to a peak of 1, without which SciPy's quadrature fails for large shapes."""

    def __init__(self, shape):
        self.power = float(shape) - 1
        self.peak = self.power * math.log(self.power) - self.power

    def pdf(self, x):
        return math.exp(self.power * math.log(x) - x - self.peak) if 0 < x < math.inf else 0.0

    def dpdf(self, x):
        return (
            (self.power / x - 1) * math.exp(self.power * math.log(x) - x - self.peak)
            if 0 < x < math.inf
            else 0.0
        )


def log_gamma(shape, x):
    return (shape - 1) * jnp.log(x) - x


def adaptive_rejection(shape, key, num_draws):
    knots = jnp.stack([shape / 2, 2 * shape])
    target = Partial(log_gamma, shape)
    return direct.adaptive_rejection(target, knots, key, lower=0.0, num_draws=num_draws).draws


def numerical_inversion(shape, key, num_draws):
    quantile = direct.quantile_from_density(Partial(log_gamma, shape), lower=0.0)
    return direct.inversion(quantile, key, num_draws=num_draws).draws


def compare(ours, theirs, shapes, num_draws, repeats):
    keys, generator = jax.random.split(jax.random.key(0), len(shapes)), np.random.default_rng(0)

    @jax.jit
    def program(shapes, keys):
        if len(shapes) == 1:
            return ours(shapes[0], keys[0], num_draws)[None]
        return jax.vmap(lambda shape, key: ours(shape, key, num_draws))(shapes, keys)

    def with_scipy():
        return [
            theirs(Gamma(shape), center=shape - 1, domain=POSITIVE, random_state=generator).rvs(num_draws)
            for shape in shapes
        ]

    contenders = {"mcjax": lambda: program(shapes, keys), "scipy": with_scipy}
    times = harness.side_by_side(contenders, repeats=repeats)
    levels = stats.gamma.cdf(np.asarray(program(shapes, keys))[:, :100_000], shapes[:, None])
    return {
        "method": ours.__name__,
        "densities": len(shapes),
        "draws_each": num_draws,
        "first_call": times["mcjax"]["first"],
        "mcjax": times["mcjax"]["seconds"],
        "scipy": times["scipy"]["seconds"],
        "speedup": times["scipy"]["seconds"] / times["mcjax"]["seconds"],
        "ks_pvalue": stats.kstest(levels.ravel(), "uniform").pvalue,
    }


FIGURE = (
    figures.Bars(
        "Speed over SciPy's (densities × draws)",
        "{method}, {densities:,} × {draws_each:,}",
        {"mcjax": "speedup"},
        reference=1,
    ),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--method", choices=["adaptive_rejection", "numerical_inversion"], help="only this one"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tangents = adaptive_rejection, sampling.TransformedDensityRejection
    table = numerical_inversion, sampling.NumericalInversePolynomial
    cases = [  # densities, draws from each, timed repeats
        (*tangents, 1, 10**6, 9),
        (*tangents, 1000, 1, 5),
        (*tangents, 1000, 1000, 5),
        (*table, 1, 10**6, 9),
        (*table, 1000, 1000, 1),
    ]
    if options.quick:
        cases = [(*tangents, 4, 10, 1), (*table, 4, 10, 1)]
    rows = [
        harness.show(compare(ours, theirs, np.linspace(3, 20, count), num_draws, repeats))
        for ours, theirs, count, num_draws, repeats in cases
        if options.method in (None, ours.__name__)
    ]
    figures.draw(
        harness.report("direct" + (f"_{options.method}" if options.method else ""), options, rows), *FIGURE
    )


if __name__ == "__main__":
    main()
