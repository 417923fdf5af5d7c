"""`sample`'s move from HMC to delayed rejection."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mcjax
from mcjax.adaptation.paced import paced
from mcjax.core.kernel import has_own_pace
from mcjax.driver import collect
from mcjax.driver.chains import Chains, Schedule
from mcjax.driver.program import Job
from mcjax.sampling import retrying
from tests.mcmc.cases import assert_mean


def kinked(edge, stiffness, drop, x):
    """A standard normal, which past an edge curves more steeply, or drops."""
    beyond = x[0] - edge
    return -x @ x / 2 - stiffness * jnp.maximum(beyond, 0) ** 2 / 2 - jnp.where(beyond > 0, drop, 0)


def density(edge, stiffness=0.0, drop=0.0):
    return Partial(kinked, *np.array([edge, stiffness, drop]))


@pytest.fixture
def no_shortening(monkeypatch):
    monkeypatch.setattr(retrying, "_MOST_SHORTENINGS", 0)


def advanced(kind, logdensity, stops):
    """The draws and the counts after running to each stop in turn."""
    starts, schedule = np.full((16, 2), -0.5), Schedule(0, 3)
    chains = kind(Job(paced(mcjax.HMC(logdensity, 0.5, 3, jitter=0.3))), starts, 0)
    chains.place(chains.initial_states(starts))
    out = chains.allocate(schedule.draws_by(stops[-1]))
    for stop in stops:
        done = schedule.draws_by(chains.progress.step)
        chains.progress = chains.ahead(stop, schedule, [array[:, done:] for array in out])
    return out[0], {name: counts.sum() for name, counts in chains.progress.counts.items()}


@pytest.mark.study
def test_the_first_divergence_is_taken_again_however_the_run_is_cut(no_shortening):
    target = density(3.3, stiffness=2000.0)
    plain, before = advanced(Chains, target, [900])
    draws, counts = advanced(retrying.RetryingChains, target, [900])
    assert before["diverged"] > 0 and counts["diverged"] == 0 and counts["retried"] > 0
    first = next(n for n in range(1, 900) if advanced(Chains, target, [n * 30])[1]["diverged"])
    assert first > 1 and np.array_equal(draws[:, : 10 * (first - 1)], plain[:, : 10 * (first - 1)])
    for stops in range(1, 901), [7, 64, 65, 500, 900]:
        again, recounted = advanced(retrying.RetryingChains, target, stops)
        assert np.array_equal(again, draws) and recounted == counts


def test_a_rare_divergence_shortens_the_step_however_the_run_is_cut():
    """The energy error at the edge goes as the step to the fourth power, so a step of 0.3 rarely diverges."""
    target = density(2.5, stiffness=250.0)
    assert advanced(Chains, target, [900])[1]["diverged"] > 0
    draws, counts = advanced(retrying.RetryingChains, target, [900])
    assert (counts["diverged"], counts["shortened"], "retried" in counts) == (0, 16, False)
    again, recounted = advanced(retrying.RetryingChains, target, [7, 64, 65, 500, 900])
    assert np.array_equal(again, draws) and recounted == counts


@pytest.mark.study
def test_noncentred_eight_schools_is_quiet_and_ends_with_the_kernel_that_it_reports():
    y, noise = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def schools(x):
        misfit = (y - 5 * x[8] - jnp.exp(x[9]) * x[:8]) / noise
        return x[9] - jnp.log1p(jnp.exp(2 * x[9]) / 25) - (x[:9] @ x[:9] + misfit @ misfit) / 2

    results = [mcjax.sample(schools, np.zeros(10), seed) for seed in range(4)]
    assert any("shortened" in result.counts for result in results)
    for result in results:
        assert np.median(result.info.num_gradients[:, -1]) == result.kernel.num_leapfrog


@pytest.mark.parametrize(
    "target", [density(0.0, drop=1e10), density(0.0, stiffness=2e4)], ids=["jump", "steep"]
)
def test_retries_that_fail_or_cost_too_much_are_given_up(target):
    draws, counts = advanced(retrying.RetryingChains, target, [1800])
    assert "retried" not in counts and counts["diverged"] > 0
    assert counts["num_gradients"] < 1.5 * 16 * 1800 * 3
    assert np.array_equal(advanced(retrying.RetryingChains, target, [5, 16, 17, 1800])[0], draws)


def test_a_wall_starts_no_retries():
    draws, counts = advanced(retrying.RetryingChains, density(0.0, drop=np.inf), [90])
    assert counts["left_support"] > 0 and counts["num_gradients"] == 16 * 90 * 3 and "retried" not in counts
    assert np.all(draws[..., 0] < 0)


def test_warm_up_and_sample_leave_a_loop_kernel_its_own_pace():
    """In lockstep, one chain's retry would hold up all the others."""
    assert has_own_pace(paced(mcjax.DelayedRejectionHMC(jnp.sum, 0.5, 3)))
    assert has_own_pace(paced(mcjax.NUTS(jnp.sum, 0.5))) and not has_own_pace(
        paced(mcjax.HMC(jnp.sum, 0.5, 3))
    )


RARE = density(3.7, stiffness=1e4)


@pytest.mark.study
def test_rare_divergences_are_resolved_quietly_and_plain_hmc_still_warns():
    with pytest.warns(mcjax.SamplingWarning, match="steps diverged"):
        plain = mcjax.sample(RARE, np.zeros(2), 0, method="hmc")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = mcjax.sample(RARE, np.zeros(2), 0)
    assert type(plain.kernel) is mcjax.HMC and type(result.kernel) is mcjax.DelayedRejectionHMC
    assert result.counts["retried"].any() and not result.counts["diverged"].any()
    assert jax.tree.structure(result.info) == jax.tree.structure(plain.info)
    assert_mean(result.draws**2, 1)  # the kink takes 0.001 from the first
    state = jax.tree.map(lambda leaf: leaf[0], result.state)
    assert jax.eval_shape(result.kernel, state, jax.random.key(0))[1].retried.shape == ()


def test_a_checkpoint_resumes_with_its_retries(tmp_path, monkeypatch):
    whole = mcjax.sample(RARE, np.zeros(2), 0)
    monkeypatch.setattr(collect, "_SEGMENT_SECONDS", 0.01)
    first = mcjax.sample(RARE, np.zeros(2), 0, num_draws=700, checkpoint=tmp_path / "run")
    result = mcjax.sample(RARE, np.zeros(2), 0, checkpoint=tmp_path / "run")
    assert first.counts["retried"].any() and type(result.kernel) is mcjax.DelayedRejectionHMC
    np.testing.assert_array_equal(result.draws, whole.draws)
    np.testing.assert_array_equal(result.counts["retried"], whole.counts["retried"])


@pytest.mark.study
@pytest.mark.parametrize("outputs", [{}, {"stream": mcjax.Stream()}], ids=["draws", "stream"])
def test_many_retries_warn_though_all_were_resolved(outputs):
    """With no rules, nothing shortens the step to suit the kink."""
    with pytest.warns(mcjax.SamplingWarning, match="were retried with shorter steps"):
        result = mcjax.sample(density(1.0, stiffness=400.0), np.zeros(2), 0, rules=[], **outputs)
    assert not result.counts["diverged"].any()
