"""How well `mcjax.smc.sample_modes`, untuned, weighs modes of unequal width, and how honest its errors are.

Each density is a normalised mixture, so its log evidence is 0 and its weights are known. A run is right if
the evidence and every weight are within three reported errors. The starts are 1,000 draws of N(0, 9 I).
"""

import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from benchmarks import figures, harness
from mcjax import smc


def gaussian(z):
    return norm.logpdf(z).sum(-1)


def skewed(z):
    """In each coordinate, the log of a Gamma(2) variable."""
    return (2 * z - jnp.exp(jnp.minimum(z, 50))).sum(-1)


def student(z, freedom=3):
    size = z.shape[-1]
    constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
    return constant - (freedom + size) / 2 * jnp.log1p((z**2).sum(-1) / freedom)


def cusped(z):
    return (-abs(z) - np.log(2)).sum(-1)


def curved(z):
    return gaussian(z.at[..., 1].add(1 - z[..., 0] ** 2))


class Problem(NamedTuple):
    shape: Any
    dimension: int
    weights: Any
    widths: Any
    condition: float = 1.0
    """Of each mode's own linear map, which is rotated at random."""
    wanders: bool = True
    """Each run has its modes in new places."""
    scatter: float = 2.0
    """The standard deviation of the modes' centres."""

    def parts(self, seed):
        """A function that gives the log of each component's weight times its density."""
        rng = np.random.default_rng([seed, 1] if self.wanders else 5)
        count, size = len(self.weights), self.dimension
        centres = self.scatter * rng.normal(size=(count, size))
        rotations = rng.normal(size=(count, size, size))
        scales = np.outer(self.widths, np.geomspace(self.condition**-0.5, self.condition**0.5, size))
        maps = np.linalg.qr(rotations)[0] / scales[..., None]
        log_weights = np.log(self.weights / np.sum(self.weights)) - np.log(scales).sum(1)
        if self.condition == 1:
            return lambda x: log_weights + self.shape((x - centres) / scales)
        return lambda x: log_weights + self.shape(jnp.einsum("kij,kj->ki", maps, x - centres))


PROBLEMS = {
    "gaussian": Problem(gaussian, 10, [6, 3, 1], [1, 0.5, 0.25], wanders=False),
    "wandering": Problem(gaussian, 10, [6, 3, 1], [1, 0.5, 0.25]),
    "skewed": Problem(skewed, 6, [1, 2, 3, 4], [0.6, 0.4, 0.3, 0.2], 3),
    "student": Problem(student, 20, [2, 5, 3], [0.5, 0.1, 0.02], 10),
    "cusped": Problem(cusped, 5, [5, 3, 2], [0.5, 0.2, 0.1]),
    "curved": Problem(curved, 4, [3, 3, 4], [0.4, 0.2, 0.1], 2),
    "twelve": Problem(gaussian, 3, np.arange(1, 13), np.geomspace(0.3, 0.03, 12), 4),
    "tilted": Problem(gaussian, 8, [4, 3, 2, 1], [1, 0.6, 0.35, 0.2], 5),
    "needle": Problem(skewed, 3, [1, 1], [1, 0.01], 2),
    "spike": Problem(gaussian, 6, [1, 1], [1, 0.1], scatter=0.5),
    "slab": Problem(gaussian, 6, [1, 1], [1, 0.1], scatter=0),
    "bent": Problem(curved, 7, [2, 1, 1], [0.8, 0.4, 0.15], 3),
    "sharp": Problem(cusped, 9, [1, 2, 1], [0.7, 0.3, 0.1], 3),
    "forty": Problem(gaussian, 40, [1, 2], [0.5, 0.4], 2),
    "hidden": Problem(gaussian, 20, [1, 1], [1, 0.25]),
}


def one_run(problem, seed, **options):
    """The errors of the weights and the log evidence, the reported ones, any warning, and the CPU seconds."""
    parts, starts = (
        problem.parts(seed),
        3 * np.random.default_rng(seed).normal(size=(1000, problem.dimension)),
    )
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = smc.sample_modes(lambda x: jax.nn.logsumexp(parts(x)), starts, seed, **options)
    seconds, weights = time.process_time() - began, result.estimate(lambda x: jax.nn.softmax(parts(x)))
    errors = np.append(weights.mean - problem.weights / np.sum(problem.weights), result.log_evidence)
    return errors, np.append(weights.standard_error, result.log_evidence_error), bool(caught), seconds


def measure(name, seeds, **options):
    runs = [one_run(PROBLEMS[name], seed, **options) for seed in seeds]
    errors, reported, warned, seconds = map(np.array, zip(*runs, strict=True))
    right = (abs(errors) < 3 * reported).all(1)
    return {
        "problem": name,
        "runs": len(runs),
        "right": int(right.sum()),
        "silently_wrong": int((~right & ~warned).sum()),
        "warned": int(warned.sum()),
        "weight_rms": float(np.sqrt(np.mean(errors[:, :-1] ** 2))),
        "weight_reported": float(np.sqrt(np.mean(reported[:, :-1] ** 2))),
        "evidence_rms": float(np.sqrt(np.mean(errors[:, -1] ** 2))),
        "evidence_reported": float(reported[:, -1].mean()),
        "first_cpu_seconds": float(seconds[0]),
        "cpu_seconds": float(np.median(seconds)),
    }


FIGURE = (
    figures.Bars(
        "Error of a weight", "problem", {"root mean square": "weight_rms", "reported": "weight_reported"}
    ),
    figures.Bars(
        "Error of the log evidence",
        "problem",
        {"root mean square": "evidence_rms", "reported": "evidence_reported"},
    ),
)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--climbs", type=int)
    options = parser.parse_args()
    sizes = {"num_climbs": options.climbs} if options.climbs else {}
    if options.quick:
        options.runs, options.problems, sizes = 1, ["curved"], {"num_climbs": 1000, "num_particles": 200}
    seeds = range(options.first_seed, options.first_seed + options.runs)
    rows = [harness.show(measure(name, seeds, **sizes)) for name in options.problems]
    figures.draw(harness.report("modes", options, rows), *FIGURE)


if __name__ == "__main__":
    main()
