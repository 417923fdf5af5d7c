"""Every kernel of the library, through `mcjax.testing`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core import random
from mcjax.core.pytree import ravel
from mcjax.mcmc.fitted_metropolis import FittedMetropolis, Proposal
from mcjax.mcmc.students import Students
from mcjax.targets import Gaussian
from mcjax.testing import check_invariance, check_kernel, check_reversibility
from tests.mcmc.cases import METRIC, as_dict, draw_dict, noisy, skewed, stationary_init

POINT = as_dict(np.array([0.2, 0.3], np.float32))  # float32 in a float64 session: dtypes must follow it
WALKERS = jax.vmap(as_dict)(np.random.default_rng(0).normal(size=(7, 2)).astype(np.float32))
GAUSSIAN = Gaussian([1.0, -2.0], METRIC)
TABLE = np.log(np.random.default_rng(1).dirichlet(np.ones(9))).reshape(3, 3)
FACTORS = np.array([[[2, 0], [1, 0.5]], [[0.4, 0], [-0.3, 0.7]]])
MIXTURE = Proposal(Students(np.array([0.4, 0.6]), np.eye(2), FACTORS, np.linalg.inv(FACTORS)), 0.5)


class Case(NamedTuple):
    kernel: Any
    claim: str  # "reversible", "invariant" or "biased"
    draw: Callable = draw_dict
    position: Any = POINT
    init: Callable | None = None


def draw_walkers(key):
    return jax.vmap(draw_dict)(random.split(key, 7))


def ensemble(kernel):
    return Case(kernel, "invariant", draw_walkers, WALKERS)


def pseudo_marginal(inner, claim):
    kernel = mcjax.PseudoMarginal(inner)
    return Case(kernel, claim, init=stationary_init(kernel))


def drift_right(position, key):
    return as_dict(ravel(position) + 0.5 + random.normal(key, (2,)))


def log_drift(to, origin):
    return -jnp.sum((ravel(to) - ravel(origin) - 0.5) ** 2).astype(to["a"].dtype) / 2


def gaussian(position):
    return GAUSSIAN.logdensity(ravel(position))


def draw_gaussian(key):
    return as_dict(GAUSSIAN.sample(key))


def dirichlet(position):
    x, y = ravel(position)
    return jnp.log(x) + 2 * jnp.log1p(-x - y)


def draw_dirichlet(key):
    """Dirichlet(2, 1, 3), from sums of exponentials."""
    parts = -jnp.log(random.uniform(key, (6,)))
    return as_dict(jnp.stack([parts[:2].sum(), parts[2]]) / parts.sum())


def finite(values):
    return jnp.asarray(TABLE)[values[0], values[1]]


def draw_finite(key):
    return jnp.stack(jnp.divmod(jnp.sum(np.exp(TABLE).cumsum()[:-1] < random.uniform(key)), 3))


def varying(position):
    x, y = ravel(position)
    return jnp.array([[1 + x**2, x / 2], [x / 2, 1 + jnp.cos(y) / 2]])


def swirl(position):
    return (1.5 + jnp.tanh(position["a"])) * jnp.array([[0, 1], [-1, 0]])


def phase_swirl(position, momentum):
    """Every block is in use, and varies with both the position and the momentum."""
    y = jnp.concatenate([ravel(position), momentum])
    phases = 0.7 * y[::-1] + jnp.arange(4, dtype=y.dtype)
    return 2 * jnp.eye(4, k=-2, dtype=y.dtype) + jnp.sin(y[:, None] + phases[None])


def surrogate(position):
    return -jnp.sum(ravel(position) ** 2) / 6


def row_likelihood(position, row):
    return row * skewed(position)


CASES = {
    "FittedMetropolis": Case(FittedMetropolis(skewed, 1.0, proposal=MIXTURE), "reversible"),
    "RandomWalk": Case(mcjax.RandomWalk(skewed, 1.5, metric=METRIC), "reversible"),
    "MetropolisHastings": Case(mcjax.MetropolisHastings(skewed, drift_right, log_drift), "reversible"),
    "ULA": Case(mcjax.ULA(skewed, 0.4), "biased"),
    "MALA": Case(mcjax.MALA(skewed, 0.6, metric=METRIC), "reversible"),
    "Barker": Case(mcjax.Barker(skewed, 1.2, metric=METRIC), "reversible"),
    "HMC": Case(
        mcjax.HMC(skewed, 0.7, 3, metric=METRIC, integrator=mcjax.GaussianFlow([-0.5, 0])), "reversible"
    ),
    "DelayedRejectionHMC": Case(
        mcjax.DelayedRejectionHMC(skewed, 2.5, 2, metric=METRIC, jitter=0.3, reduction=2, tolerance=2.0),
        "reversible",
    ),
    "MAMS": Case(mcjax.MAMS(skewed, 1.2, 3, metric=METRIC), "reversible"),
    "MCLMC": Case(mcjax.MCLMC(skewed, 1.5, metric=METRIC), "biased"),
    "NUTS": Case(mcjax.NUTS(skewed, 0.7, max_depth=3), "reversible"),
    "Independence": Case(
        mcjax.Independence(skewed, {"a": Gaussian(0.0, 4.0), "b": Gaussian([0.5], 3.0)}), "reversible"
    ),
    "Autoregressive": Case(
        mcjax.Autoregressive(skewed, [[0.5, 0.3], [-0.2, 0.7]], mean=[0.5, -1], metric=METRIC, scale=0.9),
        "reversible",
    ),
    "PseudoMarginal": pseudo_marginal(mcjax.RandomWalk(noisy, 1.5), "invariant"),
    "PseudoMarginal, alternating": pseudo_marginal(mcjax.Block(mcjax.MALA(noisy, 0.5), "a"), "invariant"),
    "DelayedAcceptance": Case(
        mcjax.DelayedAcceptance(skewed, mcjax.RandomWalk(surrogate, 1.5)), "reversible"
    ),
    "FiniteGibbs": Case(mcjax.FiniteGibbs(finite, 3), "invariant", draw_finite, np.zeros(2, np.int8)),
    "GaussianGibbs": Case(mcjax.GaussianGibbs(gaussian), "invariant", draw_gaussian),
    "Slice": Case(mcjax.Slice(skewed, [0.7, 1.5], metric=METRIC, max_steps=3), "invariant"),
    "Slice, random directions": Case(
        mcjax.Slice(skewed, 1.0, directions="random", max_steps=4), "reversible"
    ),
    "EllipticalSlice": Case(mcjax.EllipticalSlice(skewed, mean=[0.5, -1], metric=METRIC), "reversible"),
    "HitAndRun": Case(
        mcjax.HitAndRun([[-1, 0], [0, -1], [1, 1]], [0, 0, 1], logdensity=dirichlet, metric=METRIC),
        "reversible",
        draw_dirichlet,
    ),
    "UnderdampedLangevin": Case(
        mcjax.UnderdampedLangevin(skewed, 0.9, friction=0.3, metric=METRIC), "invariant"
    ),
    "SkewLangevin": Case(mcjax.SkewLangevin(skewed, 0.3, swirl, metric=METRIC), "invariant"),
    "SkewHMC": Case(mcjax.SkewHMC(skewed, 0.4, 2, phase_swirl, metric=METRIC, jitter=0.3), "reversible"),
    "ManifoldLangevin": Case(mcjax.ManifoldLangevin(skewed, 0.4, varying), "reversible"),
    "StochasticNewton": Case(mcjax.StochasticNewton(skewed, 0.4), "reversible"),
    "SGLD": Case(mcjax.SGLD(lambda x: 0.0, row_likelihood, np.float32([0.2, 0.8]), 0.3, 1), "biased"),
    "SGHMC": Case(
        mcjax.SGHMC(lambda x: 0.0, row_likelihood, np.float32([0.2, 0.8]), 0.8, 1, centre=POINT), "biased"
    ),
    "DifferentialEvolutionMove": ensemble(mcjax.DifferentialEvolutionMove(skewed)),
    "SnookerMove": ensemble(mcjax.SnookerMove(skewed)),
    "StretchMove": ensemble(mcjax.StretchMove(skewed)),
    "WalkMove": ensemble(mcjax.WalkMove(skewed)),
    "EnsembleLangevin": ensemble(mcjax.EnsembleLangevin(skewed, 0.4)),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CASES)
def test_kernel(name):
    kernel, claim, draw, position, init = CASES[name]
    assert check_kernel(kernel, position, 0)
    check = check_reversibility if claim == "reversible" else check_invariance
    options = {} if claim == "reversible" else {"num_steps": 5}
    report = check(kernel, draw, 1, num_chains=4000 if draw is draw_walkers else 16_000, init=init, **options)
    assert report.passed == (claim != "biased"), report
    assert report.p_value is not None


def test_no_kernel_is_left_out():
    """Combinators go through the same checks in their own tests, nested in many ways."""
    kinds = [getattr(mcjax, name) for name in mcjax.__all__]
    kernels = {kind for kind in kinds if isinstance(kind, type) and issubclass(kind, mcjax.Kernel)}
    kernels -= {mcjax.Kernel, mcjax.LoopKernel, *(type(case.kernel) for case in CASES.values())}
    folders = "compose", "geometry"
    sources = [
        path.read_text() for name in folders for path in (Path(__file__).parents[1] / name).glob("*.py")
    ]
    checked = "".join(source for source in sources if "mcjax.testing" in source or "import testing" in source)
    assert [
        k.__name__ for k in kernels if k.__module__.split(".")[1] not in folders or k.__name__ not in checked
    ] == []
