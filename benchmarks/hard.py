"""Seconds to an ESS of 1,000 on hard posteriors, beside NumPyro's NUTS as written and as rewritten by hand.

Each run is a fresh process in float64, with compilation and warm-up counted. The ESS is the least, in bulk or
tail, over the coordinates as written. A run is right if every mean is within 0.15 standard deviations of the
exact one and every standard deviation within 15%; its `error` is the largest of these.

mcjax is `sample(..., min_ess=1000)` on the model as written, with its own checks on the clock. NUTS has its
defaults, 4 parallel chains and 1,000 steps of warm-up. It is compiled once and continued until it has the ESS
or has used `--limit`, and the clock stops while its draws are examined.
"""

import json
import time
import warnings

import jax
import numpy as np

import mcjax
from benchmarks import figures, gaussian_hierarchies, harness

NAMES = ("funnel", "schools", "jaws", "heights", "nile")
SAMPLERS = ("mcjax", "numpyro_written", "numpyro_by_hand")
MIN_ESS = 1000
TOLERANCE = 0.15  # at that ESS, 5 standard errors of a mean, and about 4 of a skewed log scale's sd
NUTS_CHAINS, NUTS_WARMUP, NUTS_BLOCK = 4, 1000, 100
GROWTH = 1.15  # of the draws between looks, as in `sample`


def least_ess(draws):
    return float(min(np.min(ess(draws)) for ess in (mcjax.diagnostics.ess_bulk, mcjax.diagnostics.ess_tail)))


def ours(target, key, min_ess):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mcjax.SamplingWarning)
        result = mcjax.sample(
            target.written, np.zeros(target.dimension), key, min_ess=min_ess, progress=False
        )
    totals = {name: int(result.counts[name].sum()) for name in ("num_gradients", "diverged")}
    return result.draws, {"seconds": result.seconds, **totals, "warned": bool(caught)}


def nuts(target, key, min_ess, by_hand, options):
    """NumPyro's kernel in blocks, since `MCMC.run` cannot be told to stop at an ESS."""
    from numpyro import infer

    logdensity, to_written = (target.by_hand, target.to_written) if by_hand else (target.written, np.asarray)
    kernel = infer.NUTS(potential_fn=lambda x: -logdensity(x), dense_mass=options.dense)

    def start(key):
        position = jax.random.uniform(jax.random.fold_in(key, 1), (target.dimension,), minval=-2, maxval=2)
        return kernel.init(key, NUTS_WARMUP, position)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.diverging)

    advance = jax.pmap(lambda state: jax.lax.scan(step, state, length=NUTS_BLOCK))
    began = time.perf_counter()
    state = jax.pmap(start)(jax.random.split(key, NUTS_CHAINS))
    for _ in range(NUTS_WARMUP // NUTS_BLOCK):
        state, _ = advance(state)
    blocks, look = [], 1
    while True:
        state, block = advance(state)
        blocks.append(jax.device_get(block))
        seconds = time.perf_counter() - began
        if len(blocks) < look and seconds < options.limit:
            continue
        positions, gradients, diverged = (np.concatenate(part, 1) for part in zip(*blocks, strict=True))
        draws = to_written(positions)
        # The scales lag, and are far quicker to rank than everything.
        parts = draws[..., : target.num_scales], draws
        if seconds >= options.limit or all(least_ess(part) >= min_ess for part in parts):
            totals = {"num_gradients": int(gradients.sum()), "diverged": int(diverged.sum())}
            return draws, {"seconds": seconds, **totals}
        look, began = GROWTH * len(blocks), time.perf_counter() - seconds


def measure(sampler, name, options):
    jax.config.update("jax_enable_x64", True)
    if sampler != "mcjax":
        jax.config.update("jax_num_cpu_devices", NUTS_CHAINS)
    target, key = getattr(gaussian_hierarchies, name)(), jax.random.key(options.seed)
    min_ess = 10 if options.quick else MIN_ESS
    if sampler == "mcjax":
        draws, row = ours(target, key, min_ess)
    else:
        draws, row = nuts(target, key, min_ess, sampler == "numpyro_by_hand", options)
    ess, judged = least_ess(draws), target.judged(draws)
    row |= {"ess": ess, "reached": ess >= min_ess, "gradients_per_ess": row.pop("num_gradients") / ess}
    return row | {"mean": judged.mean((0, 1)).tolist(), "sd": judged.std((0, 1)).tolist()}


def race(name, options):
    mean, sd = getattr(gaussian_hierarchies, name)().exact()
    settings = ["--seed", options.seed, "--limit", options.limit] + ["--dense"] * options.dense
    our_seconds = None
    for sampler in sorted(options.samplers):
        row = harness.in_fresh_process("hard", [name, "--child", sampler, *settings], options.quick)
        error = float(np.max(np.abs([row.pop("mean") - mean, row.pop("sd") - sd]) / sd))
        row = {"target": name, "sampler": sampler, **row, "error": error, "right": error < TOLERANCE}
        if row["reached"] and row["right"]:
            if sampler == "mcjax":
                our_seconds = row["seconds"]
            elif our_seconds:
                row["ratio"] = row["seconds"] / our_seconds
        yield harness.show(row)


def _label(row):
    faults = ["stopped short"] * (not row["reached"]) + ["wrong"] * (not row["right"])
    return ", ".join([row["target"], row["sampler"], *faults])


FIGURE = (
    figures.Bars("Seconds to an ESS of 1,000", _label, {"seconds": "seconds"}),
    figures.Bars("Largest error, in standard deviations", _label, {"error": "error"}, reference=TOLERANCE),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", help=f"from {NAMES}; by default, all")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=15, help="seconds after which NUTS is stopped short")
    parser.add_argument("--dense", action="store_true", help="give NUTS a dense metric")
    parser.add_argument("--child", choices=SAMPLERS, help="measure this sampler in this process")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(NAMES)):
        parser.error(f"unknown posteriors {unknown}: choose from {NAMES}")
    if options.child:
        print(json.dumps(measure(options.child, options.names[0], options)))
        return
    options.samplers = options.samplers or SAMPLERS[:: 2 if options.quick else 1]
    names = options.names or (["schools"] if options.quick else NAMES)
    rows = [row for name in names for row in race(name, options)]
    figures.draw(harness.report("hard", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
