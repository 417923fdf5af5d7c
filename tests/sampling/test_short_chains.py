"""`sample` with many chains and few draws."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import mcjax
from mcjax.driver import layout
from mcjax.sampling import superchains
from tests.sampling.test_scales import assert_right, target

pytestmark = pytest.mark.filterwarnings("error::mcjax.SamplingWarning")


def gammas(x):
    return jnp.sum(2 * jnp.log(x) - x)


@pytest.mark.study
def test_one_draw_from_each_chain_has_the_right_law_and_a_checkpoint_can_add_more(float32, tmp_path):
    def sample(num_draws, **options):
        positive = mcjax.constraints.Positive()
        return mcjax.sample(
            gammas, np.ones(3), 0, constraints=positive, num_chains=1000, num_draws=num_draws, **options
        )

    result = sample(1, checkpoint=tmp_path)
    assert type(result.kernel) is mcjax.MAMS and result.kernel.adjusted and result.thin == 1
    assert result.draws.shape == (1000, 1, 3)
    assert stats.kstest(result.draws.ravel(), stats.gamma(3).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(sample(3, checkpoint=tmp_path).draws, sample(3).draws)


@pytest.mark.study
@pytest.mark.parametrize(
    ("mode", "scale", "start"),
    [(1e9, 1e8, 0), (1e9, 1e4, 1e9), (1e9, 1e4, 2e9), (1e-9, 1e-10, 1), (300, 0.01, 0)],
)
def test_a_parameter_of_any_size_is_sampled_beside_one_of_size_one(float32, mode, scale, start):
    mode, scale = np.array([mode, 1]), np.array([scale, 0.1])
    result = mcjax.sample(target(mode, scale), np.array([start, 1.0]), 0, num_chains=1024, num_draws=8)
    assert_right(result.draws, mode, scale)


@pytest.mark.study
def test_on_an_accelerators_layout_they_start_from_a_cliff(float32, monkeypatch):
    """There the rules run in float32, in which these gradients' squares overflow."""
    monkeypatch.setattr(layout.Layout, "platform", "gpu")
    result = mcjax.sample(
        lambda x: jnp.sum(75 * x - jnp.exp(25 * x)), np.zeros(2), 0, num_chains=500, num_draws=1
    )
    assert stats.kstest(np.exp(25 * result.draws.ravel()), stats.gamma(3).cdf).pvalue > 1e-3


def two_modes(gap, x):
    return jnp.logaddexp(-((x - gap) ** 2) * 50, -((x + gap) ** 2) * 50)


@pytest.mark.study_but_one
@pytest.mark.parametrize("options", [{}, {"stream": mcjax.Stream()}])
def test_one_draw_from_each_chain_shows_separate_modes(float32, options):
    """Only shared starts can: without them the chains are exchangeable."""
    options = options | {"num_chains": 512, "num_draws": 1}
    mcjax.sample(Partial(two_modes, 0.05), 0.0, 0, **options)
    with pytest.warns(mcjax.SamplingWarning, match="remember their starts: nested R-hat over 23 superchains"):
        mcjax.sample(Partial(two_modes, 1.0), 0.0, 0, **options)


def test_chains_that_part_from_one_start_for_separate_modes_are_not_settled(float32):
    kernel, rules = mcjax.MAMS(Partial(two_modes, 1.0), 1.0, 1), [mcjax.adaptation.LAPS()]
    with pytest.warns(mcjax.SamplingWarning, match="Warm-up ended"):
        assert not mcjax.warmup(kernel, np.zeros(512), 0, rules=rules).settled


def test_chains_that_spend_their_few_draws_in_a_bent_tail_raise_no_alarm(float32):
    result = mcjax.sample(
        lambda x: -(x[0] ** 2 / 100 + (x[1] - 0.03 * x[0] ** 2) ** 2) / 2,
        np.zeros(2),
        0,
        num_chains=4096,
        num_draws=8,
        reparameterise=False,
    )
    assert stats.kstest(result.draws[:, -1, 0], stats.norm(0, 10).cdf).pvalue > 1e-3


def test_the_verdict_has_its_level_and_sees_location_and_scale():
    rng = np.random.default_rng(0)
    draws = rng.standard_cauchy((20, 1024, 1, 20))
    assert not any(superchains.symptoms(run, 32) for run in draws)
    effects = np.repeat(rng.normal(size=32), 32)[:, None, None] * (np.arange(20) == 7)
    for faulty in draws[0] + effects, draws[0] * np.exp(effects):
        (symptom,) = superchains.symptoms(faulty, 32)
        assert symptom.finding.count("x[") == 1 and "x[7]" in symptom.finding


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "hmc"),
        ({"num_chains": 4096}, "hmc"),
        ({"num_draws": 1}, "hmc"),
        ({"num_chains": 256, "num_draws": 32}, "laps"),
        ({"num_chains": 256, "num_draws": 32, "metric": "low_rank"}, "hmc"),
        ({"num_chains": 256, "num_draws": 32, "rules": mcjax.adaptation.RULES}, "hmc"),
    ],
)
def test_only_many_short_chains_change_the_method(monkeypatch, options, method):
    def chosen(self, request):
        raise LookupError(request.method)

    monkeypatch.setattr(mcjax.sampling.steps.Sampling, "__init__", chosen)
    with pytest.raises(LookupError, match=method):
        mcjax.sample(gammas, 1.0, 0, **options)
