"""How the bias of the unadjusted Langevin algorithm grows with dimension.

On N(0, I), ULA with step h settles on N(0, σ² I) with σ² = 1 / (1 − h/2), at a Wasserstein distance of
√d (σ − 1) from the target. That grows as d^(1/2) for a fixed step, and as d^(1/6) for a step that shrinks
as MALA's does. Here σ is measured from the chains.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import figures, harness, products
from mcjax.core import random

STEPS = {"h = 0.2": lambda d: 0.2, "h = d^(-1/3)": lambda d: d ** (-1 / 3)}
FIT_FROM = 64


def measure(d, num_chains, num_steps):
    target = products.Normal(d)

    @jax.jit
    def variances(step_size):
        def chain(key):
            kernel, (start_key, key) = mcjax.ULA(target.logdensity, step_size), random.split(key)
            state = kernel.init(target.sample(start_key), start_key)
            squares = mcjax.scan(kernel, state, key, num_steps, record=lambda s, _: jnp.mean(s.position**2))[
                1
            ]
            return squares[num_steps // 10 :].mean()

        return jax.vmap(chain)(random.split(random.fold_in(0, d), num_chains))

    for name, rule in STEPS.items():
        distances = d**0.5 * (np.sqrt(np.asarray(variances(rule(d)), float)) - 1)
        yield {
            "step": name,
            "dimension": d,
            "distance": distances.mean(),
            "standard_error": distances.std(ddof=1) / num_chains**0.5,
            "exact": d**0.5 * ((1 - rule(d) / 2) ** -0.5 - 1),
        }


FIGURE = (
    figures.Lines(
        "ULA's distance from the target (dotted: exact)",
        "dimension",
        "distance",
        "step",
        error="standard_error",
        exact="exact",
    ),
)


def main():
    options = harness.parser(__doc__).parse_args()
    dimensions, num_steps = ([64, 128], 100) if options.quick else ([2, 4, 16, 64, 256, 1024, 4096], 4000)
    rows = [harness.show(row) for d in dimensions for row in measure(d, max(8, 4096 // d), num_steps)]
    fitted = [row for row in rows if row["dimension"] >= FIT_FROM]
    for name in STEPS:
        logs = np.log([(r["dimension"], r["distance"], r["exact"]) for r in fitted if r["step"] == name])
        measured, exact = np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        rows.append(harness.show({"step": name, "exponent": measured, "exact_exponent": exact}))
    figures.draw(harness.report("ula_bias", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
