import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import mcjax
from mcjax import Jump, RandomWalk, ReversibleJump
from mcjax.core import random
from mcjax.driver.chains import check_starts
from mcjax.testing import check_kernel, check_reversibility
from tests.compose.problems import advance, assert_mean, assert_passed, log_gamma


def segment(r):
    return jnp.where((r >= 0) & (r <= 1), -r, -jnp.inf)


def ellipse(p):
    return jnp.where((p[0] / 3) ** 2 + p[1] ** 2 <= 1, -((p[0] - 1.5) ** 2 + (p[1] - 1) ** 2) / 8, -jnp.inf)


def to_plane(r, angle):
    return r * jnp.stack([3 * jnp.cos(angle), jnp.sin(angle)])


def to_polar(p):
    return jnp.hypot(p[0] / 3, p[1]), jnp.arctan2(p[1], p[0] / 3) % (2 * math.pi)


ANGLE = (lambda r, key: 2 * math.pi * random.uniform(key), lambda angle, r: -math.log(2 * math.pi))
NORMAL = (lambda theta, key: random.normal(key), lambda u, theta: norm.logpdf(u))
MODELS = [RandomWalk(segment, 0.5), RandomWalk(ellipse, 1.0)]


def toy(forward=to_plane, inverse=to_polar, auxiliary=ANGLE):
    return ReversibleJump(MODELS, [Jump(0, 1, forward, inverse, auxiliary)])


def starts(count):
    return {"model": [0] * count, "parameters": (np.full(count, 0.5), np.full((count, 2), 99.0))}


@pytest.mark.study
def test_the_toy_problem(float32):
    def height(angle, r):
        return 3 * r * math.exp(-((3 * r * math.cos(angle) - 1.5) ** 2 + (r * math.sin(angle) - 1) ** 2) / 8)

    masses = 1 - math.exp(-1), integrate.dblquad(height, 0, 1, 0, 2 * math.pi)[0]
    exact = masses[0] / sum(masses)
    assert round(exact, 4) == 0.1049
    draws = mcjax.run(toy(), starts(128), 0, num_draws=5000, burn_in=100).draws
    estimate, first = toy().model_probabilities(draws), draws["model"] == 0
    assert abs(estimate.mean[0] - exact) < 4 * estimate.standard_error[0] < 0.004
    assert estimate.standard_error[0] == pytest.approx(first.mean(1).std() / 128**0.5, rel=0.25)
    assert_mean(draws["parameters"][0].mean(1), exact * (1 - 1 / (math.e - 1)))
    assert not draws["parameters"][1][first].any()


@pytest.mark.study
def test_births_and_deaths_among_nested_models_are_reversible():
    """The middle model has two jumps and the others one; the first has no parameters at all."""
    masses = np.array([0.2, 0.3, 0.5])
    densities = [lambda x, k=k: log_gamma(x) + math.log(masses[k] / 2**k) for k in range(3)]
    shifted = (lambda x, key: x.sum() / 2 + random.normal(key), lambda u, x: norm.logpdf(u, x.sum() / 2))
    split = Jump(
        1,
        2,
        forward=lambda x, u: (x + 0.4 * jnp.array([u[0], -u[0] + u[1] / 2]), jnp.sinh(u[1])),
        inverse=lambda y, v: (
            y.mean(keepdims=True) - 0.1 * jnp.arcsinh(v),
            jnp.stack([(y[0] - y[1]) / 0.8 + jnp.arcsinh(v) / 4, jnp.arcsinh(v)]),
        ),
        auxiliary=(lambda x, key: random.normal(key, (2,)), lambda u, x: norm.logpdf(u).sum()),
        reverse_auxiliary=shifted,
    )
    models = [densities[0], RandomWalk(densities[1], 1.0), densities[2]]
    kernel = ReversibleJump(models, [Jump.append(0, shifted), split], update_probability=0.2)

    def draw_exact(key):
        uniforms = random.uniform(key, (3, 3))
        x = jnp.log(-jnp.log(uniforms[1:].prod(1)))
        return {"model": jnp.sum(uniforms[0, 0] > np.cumsum(masses)), "parameters": (x[:0], x[:1], x)}

    assert_passed(check_reversibility(kernel, draw_exact, 0, num_chains=20_000))


@pytest.mark.study
def test_jumps_respect_the_bounds_that_kernels_hold():
    """The interval (0, 1) has mass 1, and the positive quarter of a normal π / 2."""
    # Its density takes the whole vector, and its bounds the block alone.
    interval = mcjax.Block(mcjax.HitAndRun([[-1], [1]], [0, 1], logdensity=lambda x: 0 * x[0]), 0)
    quarter = mcjax.Sweep(mcjax.GaussianGibbs(lambda x: -x @ x / 2, lower=0))
    kernel = ReversibleJump([interval, quarter], [Jump.append(0, NORMAL)])
    positions = {"model": np.zeros(2000, int), "parameters": (np.full((2000, 1), 0.5), np.ones((2000, 2)))}
    state, _ = advance(kernel, positions, 100)
    assert_mean(state.position["model"], math.pi / (2 + math.pi))


def test_only_the_current_models_start_must_be_inside_its_constraints():
    positive = mcjax.Transformed(RandomWalk(log_gamma, 1.0), constraints=mcjax.constraints.Positive())
    kernel = ReversibleJump([log_gamma, positive], [Jump.append(0, NORMAL)])
    start = jax.jit(jax.vmap(lambda k: kernel.init({"model": k, "parameters": ([1.0], [-1.0, -1.0])}, 0)))
    check_starts(jax.device_get(start(np.array([0, 0]))))
    with pytest.raises(ValueError, match="outside the constraints"):
        check_starts(jax.device_get(start(np.array([0, 1]))))


def test_the_protocol_holds():
    position = {"model": 1, "parameters": (np.float32(0), np.ones(2, np.float32) / 2)}
    assert_passed(check_kernel(toy(), position, 0, num_steps=10))


@pytest.mark.study
def test_tempering_flattens_the_models_probabilities():
    models = [lambda x: 0.0, lambda x: norm.logpdf(x, 0, 0.5).sum() + 1]
    kernel = mcjax.ParallelTempering(ReversibleJump(models, [Jump.append(0, NORMAL)]), [1, 0.5])
    positions = {"model": np.zeros(4000, int), "parameters": (np.zeros((4000, 0)), np.zeros((4000, 1)))}
    state, _ = advance(kernel, positions, 60)
    odds = np.array(
        [integrate.quad(lambda x, b=b: (math.e * stats.norm.pdf(x, 0, 0.5)) ** b, -9, 9)[0] for b in (1, 0.5)]
    )
    assert_mean(state.replicas.position["model"], odds / (1 + odds))


def test_an_inverse_that_fails_on_half_the_plane_is_caught():
    def upper_half_only(p):
        r = jnp.hypot(p[0] / 3, p[1])
        return r, jnp.arccos(p[0] / (3 * r))

    with pytest.warns(mcjax.SamplingWarning, match="opposite map does not undo"):
        result = mcjax.run(toy(inverse=upper_half_only), starts(8), 0, num_draws=100)
    assert np.all(result.draws["parameters"][1][..., 1][result.info.birth] >= 0)


def test_a_model_that_is_never_visited_gets_no_error_of_zero():
    with pytest.warns(mcjax.SamplingWarning, match="No draw is from model 1"):
        estimate = toy().model_probabilities({"model": np.zeros((4, 100), int)})
    assert estimate.mean.tolist() == [1, 0] and np.isnan(estimate.standard_error).all()


def init(kernel, model=0):
    return jax.eval_shape(lambda: kernel.init({"model": model, "parameters": (0.5, np.zeros(2))}, 0))


CASES = {
    r"do not match: .* 1 \+ 0 numbers on one side and 2 \+ 0": lambda: init(toy(auxiliary=None)),
    "dimensions of models 0 and 1 to match, forward": lambda: init(toy(forward=lambda r, u: r * u)),
    "dimensions of models 0 and 1 to match, inverse": lambda: init(toy(inverse=lambda p: p[0])),
    "auxiliary must be a pair": lambda: toy(auxiliary=jnp.sin),
    "integer from 0 to 1": lambda: init(toy(), model=2),
    "an entry in parameters for each": lambda: toy().init(0.5, 0),
    "No jumps lead from model 0 to model 2": lambda: ReversibleJump([*MODELS, segment], toy().jumps),
    "names model 2": lambda: ReversibleJump(MODELS, [Jump.append(1, NORMAL)]),
    "must join two models": lambda: Jump(1, 1, to_plane, to_polar, ANGLE),
    "no single `logdensity`": lambda: ReversibleJump([mcjax.Gibbs(jnp.add), segment], toy().jumps),
    "update_probability": lambda: ReversibleJump(MODELS, toy().jumps, update_probability=1),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES[message]()
