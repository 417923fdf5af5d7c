"""LAPS and MEADS, the rules for many chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax.adaptation import LAPS, MEADS, Rescue, Rule, Warmup

pytestmark = pytest.mark.filterwarnings("error::mcjax.SamplingWarning")

SCALES = np.logspace(-2, 2, 6)
MIXING = SCALES[:, None] * np.linalg.cholesky(0.05 * np.eye(6) + 0.95)
STARTS = np.random.default_rng(0).uniform(-2, 2, (1024, 6)) * np.minimum(SCALES, 1)


def gammas(x):
    """The logs of Gamma(3) variables."""
    return jnp.sum(3 * x - jnp.exp(x))


def mixed(x):
    return gammas(np.linalg.inv(MIXING).astype(x.dtype) @ x)


def assert_gammas(values):
    """One draw from each chain."""
    deviations = np.asarray(values, float) - special.digamma(3)
    for errors in deviations, deviations**2 - special.polygamma(1, 3):
        assert np.all(np.abs(errors.mean(0)) < 4.5 * errors.std(0) / np.sqrt(len(errors)))


class Spy(Rule):
    def __init__(self):
        self.steps = []

    def update(self, memory, chains):
        self.steps.append((bool(chains.mover.adjusted), int(chains.info.num_gradients[0])))
        return memory, {}


@pytest.mark.study_but_one
def test_laps_is_unadjusted_and_then_exact_and_needs_few_gradients(dtype):
    spy = Spy()
    tuned = mcjax.warmup(mcjax.MAMS(mixed, 1.0, 1), STARTS, 0, rules=[LAPS(), Rescue(), spy])
    adjusted, gradients = np.array(spy.steps).T
    assert np.all(np.diff(adjusted) >= 0) and set(gradients[adjusted == 0]) == {1} and adjusted.sum() > 10
    assert gradients.sum() < 200  # the condition number is 10⁹
    assert tuned.kernel.adjusted and tuned.kernel.persistence == 0 and tuned.positions.dtype == dtype
    assert_gammas(np.linalg.solve(MIXING, tuned.positions.T).T)


@pytest.mark.study
@pytest.mark.parametrize(
    ("kernel", "rule", "unmix"),
    [
        (mcjax.MAMS(mixed, 1.0, 1), LAPS(), np.linalg.inv(MIXING)),
        (mcjax.UnderdampedLangevin(lambda x: gammas(x / SCALES), 1.0), MEADS(), np.diag(1 / SCALES)),
    ],
)
def test_the_rules_run_under_jit_and_sort_nothing(float32, kernel, rule, unmix):
    warm = Warmup(kernel, num_steps=100, rules=[rule])

    def tune(starts):
        return mcjax.scan(warm, warm.init(starts, jax.random.key(0)), 1, 200, record=lambda *_: ())[0]

    lowered = jax.jit(tune).lower(STARTS)
    assert "stablehlo.sort" not in lowered.as_text()
    state = lowered.compile()(STARTS)
    assert warm.done(state)
    assert_gammas(state.position @ unmix.T)


@pytest.mark.study
def test_laps_takes_a_diagonal_metric_when_dimensions_outnumber_chains(float32):
    scales = np.logspace(-1, 1, 300)
    tuned = mcjax.warmup(
        mcjax.MAMS(lambda x: gammas(x / scales), 1.0, 1), np.zeros((64, 300)), 0, rules=[LAPS()]
    )
    assert np.ptp(np.log(tuned.kernel.metric.scale / scales)) < 0.5
    assert_gammas((tuned.positions / scales).reshape(-1))


def test_laps_fills_a_box_in_which_the_gradient_says_nothing(float32):
    kernel = mcjax.MAMS(lambda x: jnp.where(abs(x[0]) < 50, gammas(x[1]), -jnp.inf), 1.0, 1)
    flat, other = mcjax.warmup(kernel, STARTS[:, -2:], 0, rules=[LAPS()]).positions.T
    assert abs(np.mean(abs(flat)) - 25) < 4.5 * 50 / np.sqrt(12 * len(flat))
    assert_gammas(other)


def test_meads_sets_what_its_formulas_give_for_a_gaussian():
    covariance = 0.5 * np.eye(6) + 0.5
    precision = np.linalg.inv(covariance)
    kernel = mcjax.UnderdampedLangevin(lambda x: -(x / SCALES) @ precision @ (x / SCALES) / 2, 1.0)
    tuned = mcjax.warmup(kernel, STARTS, 0, rules=[MEADS()], num_steps=300).kernel

    def largest(matrix):
        return np.trace(matrix @ matrix) / np.trace(matrix)

    error = 4.5 / np.sqrt(2 * len(STARTS))  # of a standard deviation
    np.testing.assert_allclose(tuned.metric.scale, SCALES, rtol=error)
    np.testing.assert_allclose(tuned.step_size, 0.5 / np.sqrt(largest(precision)), rtol=error)
    np.testing.assert_allclose(tuned.friction, 1 / np.sqrt(largest(covariance)), rtol=error)


@pytest.mark.parametrize(
    ("words", "kernel", "rule", "count", "metric"),
    [
        ("LAPS tunes MAMS", mcjax.HMC(gammas, 1.0, 1), LAPS(), 64, "auto"),
        ("outside any combinator", mcjax.Repeat(mcjax.MAMS(gammas, 1.0, 1), 2), LAPS(), 64, "auto"),
        ("at least 32", mcjax.MAMS(gammas, 1.0, 1), LAPS(), 4, "auto"),
        ("metric=", mcjax.MAMS(gammas, 1.0, 1), LAPS(), 64, "keep"),
        ("MEADS tunes Underdamped", mcjax.MALA(gammas, 1.0), MEADS(), 64, "auto"),
        ("diagonal metric", mcjax.UnderdampedLangevin(gammas, 1.0), MEADS(), 64, "dense"),
        ("spread of the chains", mcjax.UnderdampedLangevin(gammas, 1.0), MEADS(), 1, "auto"),
    ],
)
def test_what_a_rule_cannot_tune_is_refused(words, kernel, rule, count, metric):
    with pytest.raises((TypeError, ValueError), match=words):
        mcjax.warmup(kernel, STARTS[:count], 0, rules=[rule], metric=metric)
