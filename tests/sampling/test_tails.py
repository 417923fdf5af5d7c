"""Tails that the gradient-free proposal covers too thinly."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.sampling import tails


def independence_chains(target, proposal):
    """64 chains of 1,000 draws, which start in the target."""
    rng = np.random.default_rng(0)
    x, proposed = target.rvs(64, random_state=rng), proposal.rvs((1000, 64), random_state=rng)
    weight, draws = target.logpdf(x) - proposal.logpdf(x), []
    for y, new in zip(proposed, target.logpdf(proposed) - proposal.logpdf(proposed), strict=True):
        moves = np.log(rng.random(64)) < new - weight
        x, weight = np.where(moves, y, x), np.where(moves, new, weight)
        draws.append(x)
    return np.stack(draws, 1)


def test_a_proposal_with_too_light_a_tail_is_seen():
    sound = independence_chains(stats.expon(), stats.expon(scale=2))
    (symptom,) = tails.symptoms({"a": sound, "b": independence_chains(stats.expon(), stats.halfnorm())})
    assert "a tail of b" in symptom.finding


@pytest.mark.parametrize("length", [1, 50, 1000])
def test_covered_tails_and_constants_pass(length):
    draws = {
        "heavy": independence_chains(stats.lognorm(1), stats.lognorm(1.3)),
        "light": independence_chains(stats.norm(), stats.t(5, scale=1.5)),
        "constant": np.ones((64, 1000)),
        "broken": np.full((64, 1000), np.nan),
    }
    assert not tails.symptoms({name: x[:, :length] for name, x in draws.items()})


def test_sample_warns_of_a_ridge_that_no_mixture_follows():
    def ridge(x):
        return -(x[0] ** 2 + ((x[1] - jnp.exp(1.5 * x[0])) / 0.1) ** 2) / 2

    with pytest.warns(mcjax.SamplingWarning, match=r"stick in a tail of x\["):
        mcjax.sample(ridge, np.zeros(2), 0, method="gradient_free", thin=1)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::mcjax.SamplingWarning")
def test_the_proposal_reaches_the_far_end_of_a_curved_ridge():
    def rosenbrock(x):
        return -(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2) / 20

    draws = mcjax.sample(rosenbrock, np.zeros(2), 0, method="gradient_free", thin=1).draws
    far = 1.0 * (draws[..., 0] > 1 + 2.5 * 10**0.5)  # a fifth of the variance of x[1] lies there
    assert abs(far.mean() - stats.norm.sf(2.5)) < 4 * mcjax.diagnostics.mcse_mean(far)
