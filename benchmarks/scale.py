"""Time and peak memory of a streaming run, at ten times the chains, the steps and the dimension.

Each size is a fresh process: MALA on a standard normal in float32, with mcjax.Stream() and no stored
draws. Seconds exclude compilation; the peak is the whole process's, compilation included.
"""

import json
import resource
import subprocess
import sys

import numpy as np

import mcjax
from benchmarks import figures, harness

SIZES = [
    (10_000, 100, 100),
    (100_000, 100, 100),
    (10_000, 1000, 100),
    (10_000, 100, 1000),
    (100_000, 10, 100),
]


def measure(num_chains, num_steps, dimension):
    kernel = mcjax.MALA(lambda x: -0.5 * (x**2).sum(), dimension ** (-1 / 3))
    positions = np.random.default_rng(0).standard_normal((num_chains, dimension), np.float32)

    def run(num_draws):
        return mcjax.run(kernel, positions, 0, num_draws=num_draws, stream=mcjax.Stream()).statistics.variance

    run(2)
    seconds = harness.seconds(lambda: run(num_steps))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "chains": num_chains,
        "steps": num_steps,
        "dimension": dimension,
        "seconds": seconds,
        "peak_gb": peak / 1e9,
    }


SIZE = "{chains:,} × {steps:,} × {dimension:,}"
FIGURE = (
    figures.Bars("Seconds (chains × steps × dimension)", SIZE, {"mcjax": "seconds"}),
    figures.Bars("Peak memory, GB", SIZE, {"mcjax": "peak_gb"}),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--child", nargs=3, type=int, help="measure these chains, steps and dimension here")
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(*options.child)))
        return
    rows = []
    for size in [(100, 10, 10)] if options.quick else SIZES:
        command = [sys.executable, "-m", "benchmarks.scale", "--child", *map(str, size)]
        rows.append(harness.show(json.loads(subprocess.check_output(command).splitlines()[-1])))
    figures.draw(harness.report("scale", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
