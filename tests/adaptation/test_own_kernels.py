"""A user's kernel and a user's rule get all that ours do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax import Block, Cycle, adaptation, smc
from mcjax.core.tunable import Part, Tunable, made_of
from tests.adaptation.problems import Problem, log_gamma, mixed

MIXING = np.array([[0.01, 0], [90, 10]])
PROBLEM = mixed(log_gamma, MIXING)
STARTS = np.random.default_rng(0).normal(size=(64, 2)) @ MIXING.T


@mcjax.pytree_dataclass
class Mine(mcjax.Kernel):
    """It declares nothing."""

    logdensity: Any
    step_size: float
    metric: Any = None
    continuous = True

    def init(self, position, key):
        return mcjax.MALA(self.logdensity, 1.0).init(position, key)

    def __call__(self, state, key):
        return mcjax.MALA(self.logdensity, self.step_size**2, metric=self.metric)(state, key)


class Bare(NamedTuple):
    logdensity: Any
    step_size: float

    def init(self, position, key):
        return mcjax.RandomWalk(self.logdensity, 1.0).init(position, key)

    def __call__(self, state, key):
        state, info = mcjax.RandomWalk(self.logdensity, self.step_size)(state, key)
        return state, info._asdict()


@mcjax.pytree_dataclass
class Twice(mcjax.Kernel):
    """A combinator of one's own."""

    inner: Any
    tunable = made_of(Part("inner", info=lambda infos: infos["last"]))

    def init(self, position, key):
        return self.inner.init(position, key)

    def __call__(self, state, key):
        first, second = mcjax.random.split(key)
        state, info = self.inner(self.inner(state, first)[0], second)
        return state, {"last": info}


ROLES = {
    "alone": (lambda k: k, lambda info: info),
    "repeat": (lambda k: mcjax.Repeat(k, 2), lambda info: info),
    "own combinator": (Twice, lambda info: info["last"]),
    "cycle": (
        lambda k: Cycle(k, mcjax.RandomWalk(k.logdensity, 1.0), order="permuted"),
        lambda info: info[0],
    ),
    "tempering": (lambda k: mcjax.ParallelTempering(k, [1, 0.7]), lambda info: info.levels),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("role", ROLES)
def test_a_step_size_and_a_metric_are_tuned_in_any_role(role):
    build, own_info = ROLES[role]
    tuned = mcjax.warmup(
        build(Mine(PROBLEM.logdensity, 1.0)), STARTS, 0, num_steps=300, target_acceptance=0.6
    )
    result = mcjax.run(tuned.kernel, tuned.positions, 1, num_draws=300, burn_in=50)
    assert own_info(result.info).acceptance_probability.mean() == pytest.approx(0.6, abs=0.05)
    assert tuned.untuned == tuned.stuck == ()
    PROBLEM.assert_matches(result.draws, least_ess=1500)


def test_a_bare_named_tuple_with_a_dict_for_info_is_tuned():
    kernel = Bare(lambda x: -((x / 50) ** 2) / 2, 0.1)
    tuned = mcjax.warmup(kernel, np.zeros(64), 0, num_steps=200, target_acceptance=0.44).kernel
    # A walk of scale s on a standard normal accepts (2/π) arctan(2/s).
    assert 2 / np.pi * np.arctan(100 / tuned.kernel.step_size) == pytest.approx(0.44, abs=0.03)


@pytest.mark.study
def test_sample_takes_any_kernel_with_constraints_and_resumes_it(tmp_path, float32):
    def logdensity(x):
        return 2 * jnp.log(x["rate"]) - x["rate"] - (x["shift"] / 100 - x["rate"]) ** 2 / 2

    def draw(num_draws):
        return mcjax.sample(
            *(logdensity, {"rate": 1.0, "shift": 0.0}, 0),
            constraints={"rate": mcjax.constraints.Positive()},
            method=lambda f: Cycle(Block(Mine(f, 1.0), "rate"), Block(mcjax.HMC(f, 1.0, 1), "shift")),
            target_acceptance=0.7,
            num_warmup=200,
            num_draws=num_draws,
            checkpoint=tmp_path,
        )

    first, longer = draw(300), draw(400)
    assert longer.resumed
    np.testing.assert_array_equal(longer.draws["rate"][:, :300], first.draws["rate"])
    jax.tree.map(np.testing.assert_array_equal, *(jax.tree.leaves(r.kernel) for r in (first, longer)))
    Problem(None, 3, 3).assert_matches(longer.draws["rate"], least_ess=2000)


@pytest.mark.study
def test_an_smc_move_is_tuned_from_far_off(float32):
    def loglikelihood(x):
        return jnp.sum(40 * x - 10 * jnp.exp(x))

    draws = np.log(np.random.default_rng(0).gamma(2, size=(2000, 2)))
    result = smc.sample(
        log_gamma, loglikelihood, draws, 0, move=Mine(log_gamma, 300.0), target_acceptance=0.6
    )
    exact = 2 * (special.gammaln(42) - 42 * np.log(11))
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.4
    np.testing.assert_allclose(result.stages.acceptance_probability, 0.6, atol=0.12)


def test_a_part_left_alone_is_listed_and_one_that_accepts_nothing_is_named():
    walk = mcjax.RandomWalk(PROBLEM.logdensity, 1.0)
    kernel = Cycle(walk, mcjax.Repeat(Mine(PROBLEM.logdensity, 30.0), 1), Mine(PROBLEM.logdensity, 1e-4))
    with pytest.warns(mcjax.SamplingWarning, match=r"^Mine at kernels.1.kernel accepted .*target_acceptance"):
        tuned = mcjax.warmup(kernel, STARTS, 0, num_steps=200)
    assert tuned.untuned == ("Mine at kernels.1.kernel", "Mine at kernels.2")
    assert tuned.stuck == tuned.untuned[:1]


class Constant(adaptation.Rule):
    def __init__(self, **settings):
        self.settings = settings

    def update(self, memory, chains):
        return memory, self.settings


def test_a_users_rule_replaces_ours_on_the_host_and_under_jit():
    class Spread(adaptation.Rule):
        def init(self, chains):
            return chains.xp.ones(()), {}

        def update(self, memory, chains):
            memory = 0.9 * memory + 0.1 * chains.positions.std()
            return memory, {"scale": 2.4 * memory}

    kernel = mcjax.RandomWalk(lambda x: -((x / 7) ** 2) / 2, 1.0)
    warm = adaptation.Warmup(kernel, num_steps=150, rules=[Spread()])
    pure = jax.jit(lambda x: warm.tuned(mcjax.scan(warm, warm.init(x, 0), 1, 150)[0]).scale)(np.zeros(256))
    host = mcjax.warmup(kernel, np.zeros(256), 0, num_steps=150, rules=[Spread()]).kernel.scale
    np.testing.assert_allclose([pure, host], 2.4 * 7, rtol=0.1)


@mcjax.pytree_dataclass
class Misspelt(Mine):
    tunable = Tunable("stepsize", acceptance=0.5)


@mcjax.pytree_dataclass
class Mute(Mine):
    def __call__(self, state, key):
        return Mine.__call__(self, state, key)[0], None


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (Mine(log_gamma, 1.0), {}, "Mine works best. Pass target_acceptance="),
        (Misspelt(log_gamma, 1.0), {}, "'stepsize', which is not one of its fields"),
        (Mute(log_gamma, 1.0), {"target_acceptance": 0.5}, "acceptance_probability.*Mute"),
        (mcjax.HMC(log_gamma, 1.0, 1), {"rules": [Constant(jitter=0.5)]}, "'jitter', so its init"),
        (mcjax.HMC(log_gamma, 1.0, 1), {"rules": [Constant(scale=0.5)]}, "'scale', which HMC does not have"),
        (mcjax.HMC(log_gamma, 1.0, 1), {"rules": [Constant(metric=np.ones(2))]}, "Metric.diagonal"),
        (mcjax.MALA(log_gamma, 1.0), {"rules": [Constant(step_size=-1.0), adaptation.StepSize()]}, "above 0"),
        (mcjax.MALA(log_gamma, 1.0), {"rules": [adaptation.StepSize]}, "rules must be a list"),
    ],
)
def test_bad_input_is_named(kernel, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mcjax.warmup(kernel, np.zeros((4, 2)), 0, num_steps=20, **options)


def test_method_must_make_the_kernel():
    with pytest.raises(TypeError, match=r"lambda logdensity: Mine\("):
        mcjax.sample(log_gamma, 0.0, 0, method=Mine(log_gamma, 1.0))
