"""`sample(min_ess=...)` stops when the draws suffice, and says so when they do not."""

import warnings

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import mcjax
from mcjax.driver.chains import Chains
from mcjax.sampling.stopping import EnoughDraws
from tests.driver.tools import compilations


def gamma(x):
    return jnp.sum(jnp.log(x) - x)


def sampled(**options):
    defaults = {"num_chains": 16, "num_draws": 5000, "thin": 2, "constraints": mcjax.constraints.Positive()}
    return mcjax.sample(gamma, np.ones(3), 0, method="random_walk", **defaults | options)


def least_ess(draws):
    columns = np.moveaxis(draws, 2, 0)
    return min(min(arviz.ess(x), arviz.ess(x, method="tail", prob=(0.05, 0.95))) for x in columns)


def autoregression(correlation, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 0] /= np.sqrt(1 - correlation**2)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)


@pytest.mark.study
def test_it_stops_at_the_first_look_with_enough_and_compiles_nothing_more(dtype):
    whole = sampled()
    with compilations() as seen:
        result = sampled(min_ess=1500)
    assert not seen and not result.interrupted
    np.testing.assert_array_equal(result.draws, whole.draws[:, : result.num_draws])
    assert result.num_steps == 2 * result.num_draws == 2 * result.info.accepted.shape[1]
    before = max(EnoughDraws(1).looks(result.num_draws))
    assert least_ess(result.draws[:, :before]) < 1500 <= least_ess(result.draws)
    assert result.draws.base is None  # the room for 5,000 draws has gone


@pytest.mark.study
def test_the_cap_is_reported_with_a_length_that_suffices():
    with pytest.warns(mcjax.SamplingWarning, match="num_draws=500 before min_ess=3,000 was met") as caught:
        result = sampled(min_ess=3000, num_draws=500)
    assert (len(caught), result.num_draws, result.interrupted) == (1, 500, False)
    advised = int(str(caught[0].message).split("num_draws to ")[1].split()[0].replace(",", ""))
    assert advised / 2 < sampled(min_ess=3000, num_draws=advised).num_draws


@pytest.mark.study
def test_a_low_min_ess_replaces_the_usual_floor():
    with warnings.catch_warnings(action="error"):
        assert 50 <= least_ess(sampled(min_ess=50, num_chains=2).draws) < 400


@pytest.mark.study
def test_a_record_decides_with_its_constants_and_discrete_values():
    def record(state, info):
        x = state.position
        return {"one": 1.0, "above": x[0] > 2, "count": jnp.floor(x[1:]).astype(int), "none": x[:0]}

    result = sampled(min_ess=1000, record=record, stream=mcjax.Stream())
    assert result.statistics.num_draws == result.num_draws < 5000
    assert least_ess(np.dstack([result.draws["above"], result.draws["count"]]).astype(float)) >= 1000


@pytest.mark.study
@pytest.mark.parametrize("num_calls", [1, 4, 9])
def test_an_interrupted_run_resumes_to_the_same_draws(tmp_path, monkeypatch, num_calls):
    expected, ahead, calls = sampled(min_ess=1000), Chains.ahead, iter(range(num_calls))

    def interrupted(chains, stop, schedule, out):
        if schedule.thin == 2 and next(calls, None) is None:
            raise KeyboardInterrupt
        return ahead(chains, stop, schedule, out)

    with monkeypatch.context() as patch, pytest.warns(mcjax.SamplingWarning) as caught:
        patch.setattr(Chains, "ahead", interrupted)
        assert sampled(min_ess=1000, checkpoint=tmp_path).interrupted
    assert "Interrupted" in str(caught[0].message) and not any("min_ess" in str(w.message) for w in caught)
    for _ in range(2):  # the second call finds it finished
        np.testing.assert_array_equal(sampled(min_ess=1000, checkpoint=tmp_path).draws, expected.draws)
    assert not mcjax.load(tmp_path).interrupted


@pytest.mark.study
def test_a_checkpoint_is_extended_only_if_it_falls_short(tmp_path):
    sampled(num_draws=777, checkpoint=tmp_path)
    assert sampled(min_ess=400, checkpoint=tmp_path).num_draws == 777
    np.testing.assert_array_equal(
        sampled(min_ess=3000, checkpoint=tmp_path).draws, sampled(min_ess=3000).draws
    )


def test_many_short_chains_do_not_pass_for_a_large_sample():
    draws = autoregression(0.99, (2000, 40))
    assert least_ess(draws[..., None]) > 1000 and not EnoughDraws(1000).is_met(draws)
    assert EnoughDraws(1000).is_met(autoregression(0.1, (2000, 40)))


def test_one_stray_chain_keeps_the_run_going():
    draws = autoregression(0.0, (256, 64))
    assert EnoughDraws(1000).is_met(draws)
    draws[0] += 6
    assert least_ess(draws[..., None]) > 1000 and arviz.rhat(draws) < 1.05
    assert not EnoughDraws(1000).is_met(draws)


@pytest.mark.parametrize("other", [np.arange(8.0)[:, None], np.nan], ids=["frozen", "nan"])
def test_a_quantity_with_no_ess_is_never_enough(other):
    good = autoregression(0.0, (8, 500))
    assert EnoughDraws(1000).is_met({"good": good, "constant": 0 * good})
    assert not EnoughDraws(1000).is_met({"good": good, "bad": 0 * good + other})
    assert not EnoughDraws(1000).is_met({"constant": 0 * good})


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "many", True, [100, 200]])
def test_a_bad_min_ess_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="min_ess must"):
        sampled(min_ess=value)


def test_a_stream_alone_is_refused():
    with pytest.raises(ValueError, match=r"min_ess needs draws.*Add record="):
        sampled(min_ess=1000, stream=mcjax.Stream())
