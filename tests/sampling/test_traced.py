"""`sample` inside `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import signal, stats

import mcjax
from mcjax import diagnostics
from mcjax.constraints import Interval, Positive
from mcjax.diagnostics.verdict import health_of


@pytest.fixture(autouse=True, scope="module")
def _brief_programs(_compile_quickly):
    jax.config.update("jax_disable_most_optimizations", True)


def rate_given(counts, rate):
    """Poisson counts under a Gamma(2, 1) prior."""
    return (1 + counts.sum()) * jnp.log(rate) - (1 + len(counts)) * rate


@pytest.mark.study
def test_many_fits_are_calibrated_and_the_bad_ones_say_so(float32):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, size=(60, 1)), (60, 3)).astype(np.float32)
    counts[:2, 0] = np.nan, np.inf  # so that there is no start

    def fit(counts, key):
        options = {"constraints": Positive(), "num_chains": 16, "num_draws": 200, "num_warmup": 60}
        return mcjax.sample(lambda rate: rate_given(counts, rate), 1.0, key, thin=2, **options)

    results = jax.vmap(fit)(counts, jax.random.split(jax.random.key(0), 60))
    assert repr(results) == "Result(60 × 16 chains × 200 draws)" and results.draws.dtype == np.float32
    health = jax.device_get(results.health)
    assert not health.ok[:2].any() and health.num_flagged[0] > 0
    assert np.array_equal(health.ok[2:], health.num_diverged[2:] == 0) and health.ok.mean() > 0.75
    levels = stats.gamma.cdf(results.draws[2:], 2 + counts[2:].sum(1)[:, None, None], scale=1 / 4)
    for values, exact in (levels, 0.5), (levels < 0.1, 0.1), (levels > 0.9, 0.1):
        values = np.moveaxis(values, 0, 2).astype(float)
        scores = (values.mean((0, 1)) - exact) / diagnostics.mcse_mean(values)
        assert np.abs(scores).max() < 4.5 and abs(scores.mean()) < 4 / len(scores) ** 0.5

    with pytest.raises(ValueError, match="holds many fits"):
        results.summary()
    table = jax.tree.map(lambda x: x[5], results).summary()
    np.testing.assert_allclose(table["mean"], results.draws[5].mean(), rtol=1e-5)


@pytest.mark.study
def test_many_short_chains_are_judged_by_nested_rhat(float32):
    def fit(gap):
        def logdensity(x):
            return jnp.logaddexp(-((x[0] - gap) ** 2) * 50, -((x[0] + gap) ** 2) * 50) - x[1] ** 2

        return mcjax.sample(
            logdensity, np.zeros(2), 0, num_chains=1024, num_draws=1, num_warmup=100, method="hmc"
        ).health

    health = jax.vmap(fit)(np.array([0.0, 1.5]))
    assert health.ok.tolist() == [True, False] and health.rhat[0] < 1.1 < health.rhat[1]
    default = jax.eval_shape(
        lambda: mcjax.sample(lambda x: -x @ x, np.zeros(2), 0, num_chains=256, num_draws=1)
    )
    assert default.draws.shape == (256, 1, 2)


@pytest.mark.study
def test_under_jit_the_result_has_the_plain_calls_form_and_coordinates():
    def fit(counts):
        def logdensity(counts, p):
            return rate_given(counts, p["rate"]) - (p["shift"] - 3) ** 2

        constraints = {"rate": Positive(), "shift": Interval(-1e6, 3e6)}  # which gets an anchor
        options = {"num_chains": 8, "num_draws": 20, "num_warmup": 20, "thin": 1, "method": "mala"}
        options["reparameterise"] = False
        start = {"rate": 1.0, "shift": 0.0}
        return mcjax.sample(Partial(logdensity, counts), start, 0, constraints=constraints, **options)

    found = jax.jit(fit)(np.array([1.0, 0, 4]))
    with pytest.warns(mcjax.SamplingWarning):
        plain = fit(np.array([1.0, 0, 4]))
    assert found.counts.keys() == plain.counts.keys() and not (found.health.ok or plain.health.ok)
    assert jax.tree.structure((found.draws, found.state)) == jax.tree.structure((plain.draws, plain.state))
    shifts = -1e6 + 4e6 * jax.nn.sigmoid(found.state.position["shift"])
    np.testing.assert_allclose(shifts, found.draws["shift"][:, -1], atol=1e-6)


def test_the_start_and_the_bounds_may_be_traced():
    def fit(start, upper):
        return mcjax.sample(lambda x: -x, start, 0, constraints=Interval(0, upper), method="random_walk")

    assert jax.eval_shape(jax.vmap(fit), np.ones(3), np.full(3, 2.0)).draws.shape == (3, 64, 1000)


@pytest.mark.parametrize(
    "option",
    [{"min_ess": 100}, {"stream": mcjax.Stream()}, {"checkpoint": "unused"}, {"reparameterise": True}],
    ids=lambda option: next(iter(option)),
)
def test_what_needs_the_host_is_refused(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))}= needs the host"):
        jax.vmap(lambda y: mcjax.sample(lambda x: -((x - y) ** 2), 0.0, 0, **option))(np.ones(2))


def test_a_fixed_start_is_still_checked():
    with pytest.raises(ValueError, match="breaks its constraint"):
        jax.jit(lambda y: mcjax.sample(lambda x: -y * x, -1.0, 0, constraints=Positive()))(1.0)


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99])
def test_health_agrees_with_an_autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=(32, 3000))
    x = signal.lfilter([1], [1, -correlation], noise)[:, 2000:]
    health, exact = health_of({"x": np.exp(x / x.std()), "fixed": 0 * x}, 0, 0), x.size * (1 - correlation)
    assert 0.7 < health.ess / (exact / (1 + correlation)) < 1.5
    assert health.rhat - 1 == pytest.approx(diagnostics.rhat(x) - 1, rel=0.3, abs=0.002)
    assert health.ok == (correlation < 0.99)
    assert not health_of(x + 3 * x.std() * (np.arange(32) < 4)[:, None], 0, 0).ok
