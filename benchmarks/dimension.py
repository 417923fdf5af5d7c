"""Evaluations per effective sample against dimension, by mcjax.scaling.sweep, in float32.

For products of like coordinates, theory gives the random walk, MALA and HMC costs of d, d^(1/3) and
d^(1/4), at acceptance rates of 0.234, 0.574 and 0.651. The sweep is told none of this. Nothing is timed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

import mcjax
from benchmarks import figures, harness, products

INTEGRATION_TIME = 1.0
TARGETS = {"skewed": products.Skewed, "normal": products.Normal}


def hmc(logdensity, step_size):
    num_leapfrog = jnp.ceil(INTEGRATION_TIME / step_size).astype(int)
    return mcjax.HMC(logdensity, INTEGRATION_TIME / num_leapfrog, num_leapfrog)


class Study(NamedTuple):
    build: Any
    largest: int
    options: dict
    theory: tuple | None = None  # the exponent and the acceptance rate
    walkers_per_dimension: int = 0


STUDIES = {
    "RandomWalk": Study(mcjax.RandomWalk, 4096, {"num_tuning_steps": 2048}, (1, 0.234)),
    "MALA": Study(mcjax.MALA, 16384, {"num_tuning_steps": 512}, (1 / 3, 0.574)),
    "HMC": Study(hmc, 16384, {"num_tuning_steps": 256, "lower": 0.02, "upper": 1}, (1 / 4, 0.651)),
    "NUTS": Study(mcjax.NUTS, 4096, {"num_tuning_steps": 128, "lower": 0.03, "upper": 4}),
    "Slice": Study(mcjax.Slice, 64, {"num_tuning_steps": 128, "lower": 0.5, "upper": 50, "fit_from": 4}),
    # As in emcee, τ is that of one walker, for whom a step costs one evaluation.
    "StretchMove": Study(
        lambda logdensity, excess: mcjax.StretchMove(logdensity, 1 + excess),
        64,
        {"num_tuning_steps": 256, "lower": 0.05, "upper": 50, "fit_from": 4, "cost": lambda info: 1},
        walkers_per_dimension=4,
    ),
}


def measure(name, target, quick):
    study = STUDIES[name]
    options = {"fit_from": 64, "dimensions": [2] + [4**k for k in range(1, 8) if 4**k <= study.largest]}
    options |= study.options
    if quick:
        options |= {"dimensions": [4, 8] if name == "RandomWalk" else [4], "fit_from": 1}
        options |= {"num_tuning_steps": 32, "min_effective_size": 100}

    def family(d):
        return TARGETS[target](d, study.walkers_per_dimension * d or None)

    result = mcjax.scaling.sweep({name: study.build}, family, 0, **options)
    print(f"\n{target} target, {result}", flush=True)
    curve, which = result.curves[name], {"kernel": name, "target": target}
    theory = dict(zip(("theory_exponent", "theory_acceptance"), study.theory or (), strict=False))
    columns = {field: values.tolist() for field, values in vars(curve).items() if hasattr(values, "tolist")}
    for i, d in enumerate(result.dimensions.tolist()):
        yield which | {"dimension": d} | {field: values[i] for field, values in columns.items()} | theory
    if curve.fitted.sum() > 1:
        yield which | {"exponent": curve.exponent.mean, "interval": curve.exponent.interval()} | theory


def label(row):
    return row["kernel"] if row["target"] == "skewed" else None


FIGURE = (
    figures.Lines(
        "Evaluations per effective sample, skewed target", "dimension", "cost", label, error="standard_error"
    ),
    figures.Lines(
        "Acceptance at the best tuning (dotted: theory)",
        "dimension",
        "acceptance_probability",
        label,
        exact="theory_acceptance",
        linear="y",
    ),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--kernels", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    cases = [(name, "skewed") for name in options.kernels]
    cases += [(name, "normal") for name in options.kernels if STUDIES[name].theory and not options.quick]
    rows = [row for case in cases for row in measure(*case, options.quick)]
    figures.draw(harness.report("dimension", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
