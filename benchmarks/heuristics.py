"""What each of warm-up's heuristics is worth: `sample` with one switched off, over small hard targets.

A run's cost is the gradients for 20,000 effective draws, warm-up included, where a draw must serve for both
the location and the scale of every coordinate. A row gives the cost over that with all the heuristics: its
geometric mean over targets and seeds, and the target where it is highest. Bias is not counted.
"""

import importlib
import math
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import mcjax
from benchmarks import figures, harness
from mcjax import adaptation, diagnostics
from mcjax.adaptation import metric_estimation, metric_fit, rescue, schedule, step_size, trajectory, width
from mcjax.core.pytree import entries

OFF = {
    "failures raise the target": (step_size, "_TOLERATED_FAILURES", math.inf),
    "most cautious target": (step_size, "_MOST_CAUTIOUS", 1.0),
    "near failures": (step_size, "_NEAR_FAILURE", 0.0),
    "failures leave the mean": (step_size, "sound_acceptance", lambda chains: chains.acceptance.mean()),
    "relative excess": (
        step_size,
        "_relative_excess",
        lambda xp, accepted, rejection: accepted - 1 + rejection,
    ),
    "longest turn": (step_size, "LONGEST_TURN", 1e9),
    "paces": (adaptation.Pace, "suits", lambda self, chains: False),
    "safe first paces": (step_size, "_safe_paces", lambda chains: None),
    "repeat on a changed scale": (metric_fit, "_UNSETTLED", math.inf),
    "exploring reach": (metric_fit, "_EXPLORING_REACH", 2.001),
    "rescaled step": (metric_fit, "_rescaled", lambda log_step, *_: log_step),
    "plain leapfrog while exploring": (metric_fit, "_frequency", lambda chains: np.ones(())),
    "provisional windows": (metric_fit, "_is_provisional", lambda *_: np.False_),
    "outliers weigh less": (metric_estimation, "_OUTLIER", 1e100),
    "cost exponent": (trajectory, "_COST_EXPONENT", 1.0),
    "longest ratio": (trajectory, "_LONGEST_RATIO", 1e9),
    "steepest": (trajectory, "_STEEPEST", 1e9),
    "rounding": (trajectory, "_ROUNDING", 0.0),
    "lone step": (trajectory, "_LONE_ACCEPTANCE", 0.0),
    "overshoot": (trajectory, "_FREE_OVERSHOOT", 1.0),
    "growing jitter": (trajectory, "_JITTER", (0.15, 0.15)),
    "step within the trajectory": (trajectory, "_within", lambda chains, duration: chains.step),
    "dither": (trajectory, "_dither", lambda num_steps: 0.5),
    "ramp": (trajectory, "_ramped", lambda steps, chains: steps),
    "lengthening exploration": (trajectory, "_exploring_steps", lambda chains: 3),
    "averaged duration": (trajectory, "_frozen_duration", lambda memory: trajectory._duration(memory)),
    "survival": (trajectory, "_survival", lambda chains: 0),
    "carried width": (width.Width, "carried", lambda self, old, new: self),
    "held-out chains": (width, "_halves", lambda *_: (slice(None), slice(None))),
    "slowest coordinate": (width, "_or_slowest_coordinate", lambda principal, *_: principal),
    "first rescue": (rescue, "_FIRST_RESCUE", 0),
    "climbing": (rescue, "_CLIMBING", 1e-9),
    "trails": (rescue.Trail, "empty", lambda chains: None),
    "blur": (rescue, "_BLUR", 0.0),
    "uncrossed directions": (rescue, "_UNCROSSED", rescue._CROSSED),
    "settled trails": (rescue, "_SETTLED", 0.0),
    "longest wait": (rescue, "_LONGEST_WAIT", math.inf),
    "shifting": (rescue, "_is_shifting", lambda *_: False),
    "catching up": (rescue, "_is_catching_up", lambda *_: False),
    "early end": (adaptation.EarlyEnd, "suits", lambda self, chains: False),
    "first repeat": (schedule, "_FIRST_REPEAT", 0),
}


def log_gamma(z):
    return jnp.sum(2 * z - jnp.exp(z))


def student(z):
    return -3 * jnp.sum(jnp.log1p(z**2 / 5))


def normal(z):
    return -z @ z / 2


def walled(z):
    return jnp.where(jnp.all(z > -0.3), normal(z), -jnp.inf)


def box(z):
    return jnp.where(jnp.all(jnp.abs(z) < 2), -jnp.sum(z) / 10, -jnp.inf)


def funnel(z):
    return normal(z[:1] / 1.5) - 2 * z[0] + jnp.exp(-z[0]) * normal(z[1:])


def banana(z):
    return normal(z.at[1].add(0.7 * (1 - z[0] ** 2)))


def decoy(z):
    """The second mode has no mass."""
    return jnp.logaddexp(-((z[0] - 1) ** 2) / 0.002, -((z[0] + 1) ** 2) / 0.002 - 1000) + normal(z[1:])


def shallow_decoy(z):
    """The second mode is only 30 nats down, and no metric suits both."""
    first = -((z[0] - np.array([1, -1])) ** 2) / 0.02
    return jax.nn.logsumexp(first + jnp.array([normal(10 * z[1:]), normal(3 * z[1:]) - 30]))


def one_wide(z):
    """No linear map suits the first coordinate, whose peak is far narrower than its tails."""
    return jnp.logaddexp(-8 * z[0] ** 2, -(z[0] ** 2) / 18 - 2) + normal(z[1:])


def _mixed(base, unmixing, shift, x):
    return base(unmixing @ (x - shift) if unmixing.ndim == 2 else unmixing * (x - shift))


def targets():
    """By name: the density, its dimension, and options for `sample`."""

    def mixed(base, mixing, shift=0.0, **options):
        unmixing = np.linalg.inv(mixing) if mixing.ndim == 2 else 1 / mixing
        return Partial(_mixed, Partial(base), unmixing, shift + np.zeros(len(mixing))), len(mixing), options

    scales, far = np.logspace(-3, 3, 6), np.array([1e4, -100, 300, -30, 1e3, 0])
    both = scales[:, None] * np.linalg.cholesky(1e-4 * np.eye(6) + 0.9999)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(80, 80)))[0]
    return {
        "skewed, ill-conditioned": mixed(log_gamma, both),
        "skewed, far": mixed(log_gamma, np.eye(6), far),
        "skewed, 8 chains": mixed(log_gamma, both, num_chains=8, num_warmup=300),
        "skewed, MALA": mixed(log_gamma, both, method="mala"),
        "skewed, d = 200": mixed(log_gamma, np.logspace(-1, 1, 200)),
        "heavy, ill-conditioned": mixed(student, both),
        "heavy, far": mixed(student, np.eye(6), far),
        "heavy, far and ill-scaled": mixed(student, np.diag(scales), 1e3 * scales),
        "heavy, NUTS": mixed(student, both, method="nuts", num_chains=16, num_warmup=150),
        "normal, ill-conditioned": mixed(normal, both),
        "normal, metric kept": mixed(normal, np.diag(np.logspace(-1, 0.7, 6)), metric="keep"),
        "normal, low rank": mixed(normal, np.eye(80) + (axes[:, :3] * [99, 20, 4]) @ axes[:, :3].T),
        "normal, dense": mixed(normal, axes * np.logspace(0, 1.5, 80)),
        "walls": mixed(walled, np.ones(3)),
        "box, NUTS": mixed(box, np.ones(3), method="nuts", num_chains=16, num_warmup=150),
        "box": mixed(box, np.logspace(0, 3, 8)),
        "vast, walk": mixed(log_gamma, np.diag([1, 1e8]), method="random_walk", num_warmup=200),
        "vast": mixed(log_gamma, np.diag([1, 1e4, 1e12])),
        "funnel": mixed(funnel, np.ones(5)),
        "banana": mixed(banana, np.ones(2)),
        "decoy": mixed(decoy, np.ones(30)),
        "shallow decoy": mixed(shallow_decoy, np.ones(6)),
        "one wide": mixed(one_wide, np.ones(60)),
    }


class Meter(adaptation.Rule):
    gradients = 0

    def update(self, memory, chains):
        self.gradients += int(np.sum(entries(chains.info, "num_gradients") or chains.num_chains))
        return memory, {}


def measure(logdensity, dimension, options, seed):
    """The gradients of warm-up, and those for each effective draw after it."""
    meter, options = Meter(), {"num_chains": 64} | options
    result = mcjax.sample(
        *(logdensity, np.zeros(dimension), seed),
        **options,
        num_draws=9600 // options["num_chains"],
        thin=1,
        rules=[*adaptation.RULES, meter],
    )
    draws = result.draws[..., :: max(dimension // 20, 1)]
    sizes = [diagnostics.ess_bulk(x) for x in (draws, np.abs(draws - np.median(draws, (0, 1))))]
    return meter.gradients, np.sum(result.counts.get("num_gradients", 9600)) / np.nan_to_num(
        np.min(sizes), nan=1
    )


def log_costs(cases, seeds):
    runs = np.array([[measure(*case, seed) for seed in seeds] for case in cases.values()])
    return np.log(runs @ [1, 20_000]).mean(1)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--off", nargs="+", choices=OFF, default=list(OFF), metavar="HEURISTIC")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--also", nargs="+", default=[], help="module:name, for module.load(name).logdensity")
    options, cases = parser.parse_args(), targets()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mcjax.SamplingWarning)
    if options.quick:
        cases, options.seeds = {"normal": (normal, 2, {"num_warmup": 20})}, 1
    for module, name in (entry.split(":") for entry in options.also):
        posterior = importlib.import_module(module).load(name)
        cases[name] = posterior.logdensity, posterior.dimension, {}
    full, rows = log_costs(cases, range(options.seeds)), []
    for name in options.off:
        with mock.patch.object(*OFF[name]):
            rise = log_costs(cases, range(options.seeds)) - full
        worst = {"worst": np.exp(rise.max()), "on": list(cases)[rise.argmax()]}
        rows.append(harness.show({"without": name, "cost": np.exp(rise.mean()), **worst}))
    bars = figures.Bars("Cost without each heuristic", "without", {"typical": "cost", "worst": "worst"}, 1)
    figures.draw(harness.report("heuristics", options, rows), bars)


if __name__ == "__main__":
    main()
