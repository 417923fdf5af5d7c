"""The power of the statistical checks, and their false alarms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.core import random
from mcjax.core.accept import accept
from mcjax.core.kernel import evaluate
from mcjax.targets import LogisticRegression
from mcjax.testing import check_invariance, check_joint_distribution, check_reversibility
from mcjax.testing.evidence import Contrast, contrast, weigh
from tests.testing.faulty import Bare, StaleGibbs, correlated, draw_correlated, normal


def exponential(x):
    return jnp.where(x > 0, -x, -jnp.inf)


def draw_exponential(key):
    return -jnp.log(random.uniform(key))


class LogWalk:
    """A random walk in log x, without the Jacobian."""

    def init(self, position, key):
        return evaluate(exponential, position)

    def __call__(self, state, key):
        noise, uniform = random.normal_and_uniform(key, state.position)
        return accept(state, self.init(jnp.exp(jnp.log(state.position) + noise[0] / 4), key), 0.0, uniform[0])


def reuses_key(x, key):
    y = x + 2 * jax.random.normal(key)
    return jnp.where(jnp.log(jax.random.uniform(key)) < normal(y) - normal(x), y, x)


def shares_noise(x, key):
    """Each coordinate alone is right."""
    return 0.9 * x + 0.19**0.5 * random.normal(key)


FAULTS = {
    "dropped Hastings term": (
        mcjax.MetropolisHastings(normal, lambda x, key: x + 0.05 + random.normal(key), None),
        random.normal,
        "x is too high",
    ),
    "dropped Jacobian": (LogWalk(), draw_exponential, "x is too low"),
    "stale cache": (StaleGibbs(), draw_correlated, "After 20 steps"),
    "reused key": (Bare(reuses_key), random.normal, "x is too low"),
    "key shared by coordinates": (
        Bare(shares_noise),
        lambda key: random.normal(key, (2,)),
        "correlation of x[0] and x[1] is too high",
    ),
    "ULA": (mcjax.ULA(normal, 0.2), random.normal, "x is too spread out"),
    "ULA in 100 dimensions": (
        mcjax.ULA(normal, 0.05),
        lambda key: random.normal(key, (100,)),
        "norm of x is too high",
    ),
    "never moves": (Bare(lambda x, key: x), random.normal, "never moved"),
    "NaN": (Bare(lambda x, key: jnp.log(x)), random.normal, "NaN or infinite"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found_and_named(name):
    kernel, draw, words = FAULTS[name]
    report = check_invariance(kernel, draw, 0, num_chains=2000 if name in ("never moves", "NaN") else None)
    assert not report.passed
    assert not report
    assert words in repr(report)


def test_the_mended_gibbs_sampler_passes():
    assert check_invariance(StaleGibbs(mended=True), draw_correlated, 0, num_chains=20_000)


def test_a_rotation_is_invariant_but_not_reversible():
    """Location and spread change in neither direction, so only the contrasts of pairs can see it."""
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    kernel, draw = Bare(lambda x, key: turn @ x), lambda key: random.normal(key, (2,))
    assert check_invariance(kernel, draw, 0, num_chains=4000)
    assert "circulate" in check_reversibility(kernel, draw, 0, num_chains=4000).failures[0]


def test_lopsided_moves_raise_no_alarm_but_a_note(float32):
    """Every chain rises, and the rare fall that balances it is not seen. A t-test would fail this kernel."""
    kernel = Bare(lambda x, key: x.at[0].set((x[0] + 1e-5) % 1))
    report = check_invariance(kernel, lambda key: random.uniform(key, (2,)), 0, num_chains=1000)
    assert report
    assert "never moved: x[1]" in report.notes[0]
    assert "barely moved" in report.notes[1]


def test_a_statistic_finds_what_the_usual_features_miss():
    def force_parity(x, key):
        return jnp.floor(500 * random.uniform(key)) * 2

    def draw(key):
        return jnp.floor(1000 * random.uniform(key))

    report = check_invariance(
        Bare(force_parity), draw, 0, num_chains=1000, statistic=lambda x: {"odd": x % 2}
    )
    assert all("statistic.odd" in failure for failure in report.failures)
    assert not report


@pytest.mark.parametrize("chance", [0.5, 0.02, 0.001])
def test_false_alarms_keep_to_their_bound(chance):
    """Exactly, over the number of rare moves. A mean of 1 / p within 1 gives the bound at every level."""
    count = round(200 / chance)
    hits = np.arange(401)
    totals, squares = hits - count * chance, hits * (1 - chance) ** 2 + (count - hits) * chance**2
    p_values = np.array(
        [weigh([Contrast(*sums, "", "")], 0.05)[0] for sums in zip(totals, squares, strict=True)]
    )
    assert 0.1 < np.sum(stats.binom.pmf(hits, count, chance) / p_values, where=p_values < 1) <= 1


def test_a_departure_is_named_by_its_direction():
    assert weigh([contrast(np.tile([0.6, -0.3], 250), "high", "low")], 0.05)[1][0].startswith("high")


@pytest.mark.parametrize(("assumed_scale", "right"), [(1.5, True), (1.2, False)])
def test_geweke_finds_a_wrong_prior(assumed_scale, right):
    features = np.array([[1.0, -1.0], [1.0, 0.5], [1.0, 2.0]])
    truth = LogisticRegression(features, [0, 0, 0], prior_scale=1.5)

    def make_kernel(labels):
        return mcjax.RandomWalk(
            LogisticRegression(features, labels, prior_scale=assumed_scale).logdensity, 1.5
        )

    report = check_joint_distribution(
        make_kernel,
        truth.draw_prior,
        truth.simulate,
        0,
        num_chains=4000,
        statistic=lambda beta, y: beta[0] * y.sum(),
    )
    assert report.passed == right, report


def test_geweke_is_not_fooled_by_moving_data():
    report = check_joint_distribution(
        lambda y: Bare(lambda x, key: x),
        random.normal,
        lambda x, key: x + random.normal(key),
        0,
        num_chains=100,
    )
    assert "never moved" in report.failures[0]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"kernel": correlated}, TypeError, "kernel must have init"),
        ({"draw_exact": np.zeros(3)}, TypeError, "draw_exact must be a function"),
        ({"draw_exact": lambda key: np.random.default_rng(0).normal()}, ValueError, "must use its key"),
        ({"draw_exact": lambda key: float(jax.random.normal(key))}, TypeError, "draw_exact is not traceable"),
        ({"draw_exact": lambda key: jnp.nan}, ValueError, "not all finite"),
        ({"num_chains": 10}, ValueError, "num_chains"),
        ({"num_steps": 0}, ValueError, "num_steps"),
        ({"false_alarm_rate": 5}, ValueError, "false_alarm_rate"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        check_invariance(
            **{"kernel": Bare(lambda x, key: -x), "draw_exact": random.normal, "key": 0} | arguments
        )
