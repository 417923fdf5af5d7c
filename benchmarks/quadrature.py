"""Monte Carlo against product quadrature rules, with the same 2^18 evaluations at each dimension.

The integrand is Π (1 + (π/2 · sin(π x_i) − 1) / √d) on the unit cube: smooth, with integral 1 and a
variance that hardly depends on d. A rule's error is its distance from 1; a random method's is its
standard error, with its distance from 1 recorded beside it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import figures, harness
from mcjax import integration

NUM_REPLICATES = 16


def integrand(x):
    return jnp.prod(1 + (jnp.pi / 2 * jnp.sin(jnp.pi * x) - 1) / len(x) ** 0.5)


def midpoint(count):
    return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)


def gauss(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def measure(d, budget):
    count = round(budget ** (1 / d))
    grid = np.indices((count,) * d).reshape(d, -1).T
    for name, rule in {"midpoint rule": midpoint, "Gauss–Legendre": gauss}.items():
        nodes, weights = rule(count)
        value = weights[grid].prod(1) @ np.asarray(jax.jit(jax.vmap(integrand))(nodes[grid]))
        yield {"method": name, "evaluations": len(grid), "error": max(abs(value - 1), np.finfo(float).eps)}
    box = np.zeros(d), np.ones(d)
    estimates = {
        "Monte Carlo": integration.integrate(integrand, *box, 0, num_draws=budget),
        "scrambled Sobol": integration.quasi_monte_carlo(
            integrand, *box, 0, num_draws=budget // NUM_REPLICATES, num_replicates=NUM_REPLICATES
        ),
    }
    for name, estimate in estimates.items():
        error, distance = float(estimate.standard_error), abs(float(estimate.mean) - 1)
        yield {"method": name, "evaluations": budget, "error": error, "distance": distance}


FIGURE = (
    figures.Lines("Error for equal numbers of evaluations", "dimension", "error", "method", linear="x"),
)


def main():
    options = harness.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    dimensions, budget = ([2], 2**8) if options.quick else ([2, 3, 6, 9, 18], 2**18)
    rows = [harness.show({"dimension": d} | row) for d in dimensions for row in measure(d, budget)]
    figures.draw(harness.report("quadrature", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
