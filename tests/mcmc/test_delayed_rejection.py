"""`DelayedRejectionHMC`, with steps so long that its retries do most of the moving."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import DelayedRejectionHMC, pytree_dataclass
from mcjax.core import random
from mcjax.testing import check_invariance, check_reversibility
from tests.mcmc.cases import METRIC, SKEWED_MEAN, assert_mean, draw_skewed, exact_draws, skewed, walk


def funnel(x):
    return -(x[0] ** 2) / 18 - x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def draw_funnel(key):
    z = random.normal(key, (3,))
    return z * jnp.exp(1.5 * z[0]).repeat(3).at[0].set(3)


def walled(x):
    """exp(3 x[0]) is exponential, and so is x[1], whose mode is at the wall."""
    return jnp.where(x[1] > 0, 3 * x[0] - jnp.exp(3 * x[0]) - x[1], -jnp.inf)


def draw_walled(key):
    parts = -jnp.log(random.uniform(key, (2,)))
    return jnp.stack([jnp.log(parts[0]) / 3, parts[1]])


@pytree_dataclass
class WithoutGhosts(DelayedRejectionHMC):
    def finish(self, loop):
        return super().finish(loop._replace(failed=loop.failed | (loop.splits < loop.finest)))


@pytree_dataclass
class WithOneGhost(DelayedRejectionHMC):
    def done(self, loop):
        return super().done(loop) | (loop.splits * self.reduction < loop.finest)

    def finish(self, loop):
        skipped = loop.splits * self.reduction < loop.finest
        return super().finish(loop._replace(failed=loop.failed | skipped))


CASES = {
    "funnel": (lambda kind: kind(funnel, 1.5, 2, jitter=0.3, max_retries=2), draw_funnel),
    "skewed": (lambda kind: kind(skewed, 5.0, 1, metric=METRIC, reduction=2, tolerance=0.0), draw_skewed),
    "wall": (lambda kind: kind(walled, 1.0, 1, jitter=0.2, reduction=3, tolerance=0.2), draw_walled),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CASES)
def test_it_is_reversible_where_retries_move_it(name, dtype):
    make, draw = CASES[name]
    report = check_reversibility(make(DelayedRejectionHMC), draw, 0, num_chains=20_000)
    assert report.passed, report


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CASES)
def test_the_same_check_catches_dropped_ghosts(name, float32):
    make, draw = CASES[name]
    assert not check_reversibility(make(WithoutGhosts), draw, 0, num_chains=20_000).passed


@pytest.mark.parametrize("kind", [DelayedRejectionHMC, WithOneGhost])
def test_every_move_is_undone_by_the_step_back_under_the_same_ceiling(kind):
    """This shows faults too rare for a test of the law."""
    kernel = kind(funnel, 1.5, 2, reduction=2, tolerance=3.0)

    def ended(loop):
        return jax.lax.while_loop(lambda loop: ~kernel.done(loop), kernel.iterate, loop)

    def there_and_back(position, key):
        start = kernel.begin(kernel.init(position, key), key)
        there = ended(start)
        (state, info), z = kernel.finish(there), there.proposal._replace(momentum=-there.proposal.momentum)
        uniform = start.uniform * jnp.exp(z.energy - start.first.energy)
        back = ended(start._replace(state=state, first=z, point=z, uniform=uniform))
        return info.accepted, there.finest, kernel.finish(back)[0].position

    starts = exact_draws(draw_funnel, 4000)
    moved, splits, ends = jax.device_get(jax.jit(jax.vmap(there_and_back))(starts, random.split(0, 4000)))
    assert set(splits[moved]) == {1, 2, 4, 8}
    assert np.allclose(ends[moved], starts[moved], atol=1e-6) == (kind is DelayedRejectionHMC)


@pytest.mark.study
def test_chains_from_the_mouth_of_a_funnel_fill_its_neck_where_hmc_cannot():
    def share_in_neck(kind, **options):
        draws = walk(kind(funnel, 0.7, 4, jitter=0.5, **options), np.ones((500, 3)), 200).draws
        return np.mean(draws[:, -1, 0] < -4)

    exact = stats.norm.cdf(-4 / 3)
    error = np.sqrt(exact * (1 - exact) / 500)
    assert abs(share_in_neck(DelayedRejectionHMC, max_retries=2) - exact) < 4 * error
    assert share_in_neck(mcjax.HMC) < exact / 4


def test_it_is_hmc_until_a_trajectory_fails_and_at_a_wall():
    def box(x):
        return jnp.where(jnp.all(jnp.abs(x) < 1), skewed(x), -jnp.inf)

    plain, ours = (
        walk(kind(box, 0.3, 3, metric=METRIC, jitter=0.4), np.zeros((8, 2)), 20)
        for kind in (mcjax.HMC, DelayedRejectionHMC)
    )
    assert plain.info.left_support.any() and plain.info.accepted.any() and not ours.info.retried.any()
    np.testing.assert_allclose(ours.draws, plain.draws, atol=1e-9)
    np.testing.assert_allclose(ours.info[:-1], plain.info, atol=1e-9)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("scale", "num_legs", "diverged"),
    [(10.0, 1, False), (0.3, 1 + 4 + 1, False), (0.07, 2 + 16 + 2, False), (1e-4, 3, True)],
)
def test_the_step_shortens_until_it_is_stable_and_its_cost_is_counted(scale, num_legs, diverged):
    """The leapfrog is stable on a normal for steps under twice its scale."""
    kernel = DelayedRejectionHMC(lambda x: -0.5 * (x / scale) ** 2, 1.0, 10, max_retries=2)
    info = walk(kernel, np.full(50, scale), 1).info
    assert np.all(info.diverged == diverged) and np.all(info.retried == (num_legs > 1))
    assert info.num_gradients.max() == 10 * num_legs and info.accepted.any() != diverged
    assert not info.acceptance_probability[info.retried].any()


def test_warm_up_tunes_its_first_step_and_run_keeps_the_target():
    starts = exact_draws(draw_skewed, 64)
    plain, ours = (
        mcjax.warmup(kind(skewed, 50.0, 1), starts, 0) for kind in (mcjax.HMC, DelayedRejectionHMC)
    )
    assert 0.5 < ours.kernel.step_size / plain.kernel.step_size < 2
    result = mcjax.run(ours.kernel, ours.positions, 1, num_draws=300)
    assert_mean(result.draws, SKEWED_MEAN)
    assert result.counts["retried"].sum() == result.info.retried.sum()


def test_it_keeps_the_target_inside_combinators():
    inner = DelayedRejectionHMC(lambda x: funnel(jnp.append(x["a"], x["b"])), 1.5, 2, max_retries=1)
    kernel = mcjax.Cycle(mcjax.Block(inner, "b"), mcjax.Repeat(inner, 2))

    def draw(key):
        return dict(zip("ab", jnp.split(draw_funnel(key), [1]), strict=True))

    assert check_invariance(kernel, draw, 0, num_chains=4000, num_steps=2).passed


@pytest.mark.parametrize(
    "options",
    [
        *({"max_retries": value} for value in (0, 1.5, 9, 10**9)),
        *({"reduction": value} for value in (1, 2.5)),
        *({"tolerance": value} for value in (-1.0, np.nan, 2000.0, np.ones(2))),
        {"jitter": 2.0},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        kernel = DelayedRejectionHMC(skewed, 0.1, 3, **options)
        kernel(kernel.init(np.zeros(2), 0), jax.random.key(0))
