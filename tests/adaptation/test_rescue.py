"""Which chains are moved, and which are left. Every heuristic has a test here that fails without it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from mcjax.adaptation import Rescue, Stage
from mcjax.adaptation.local_mass import Trail, log_mass_bounds
from mcjax.adaptation.tuner import Tuner
from mcjax.core.metric import Dense
from tests.adaptation.test_rules import Bench, States, info, stage

N = 32
FEW, ALL_BUT_ONE = np.arange(N) < 4, np.arange(N) > 0


def rotated(widths):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(len(widths),) * 2))[0] * widths


def gaussian(root, log_mass=0.0, step=np.inf, count=N, seed=0):
    """The states of chains at equilibrium in N(0, root rootᵀ), which move about `step` along each axis."""
    rng, inverse, peak = np.random.default_rng(seed), np.linalg.inv(root), -np.linalg.slogdet(root)[1]
    renewed = np.minimum(step / np.linalg.norm(root, axis=0), 1)
    z = rng.normal(size=(count, len(root)))
    while True:
        yield States(z @ root.T, log_mass + peak - (z**2).sum(1) / 2, -z @ inverse)
        z = np.sqrt(1 - renewed**2) * z + renewed * rng.normal(size=z.shape)


def beside(main, other, chosen=FEW):
    for states in zip(main, other, strict=True):
        yield jax.tree.map(lambda a, b: np.where(chosen, b.T, a.T).T, *states)


def raised(states, height):
    for time, state in enumerate(states):
        yield state._replace(logdensity=state.logdensity + height(time))


def windows(states, count, window=3, length=5, metric=None):
    """The advice at the end of each. A chain that is moved follows its source from then on."""
    bench = Bench(Rescue(), mcjax.HMC(jnp.sum, 1.0, 1, metric=metric), next(states))
    followed = np.arange(N)
    for _ in range(count):
        for place in range(1, length + 1):
            now = States(*(rows[followed] for rows in next(states)[:3]))
            bench.step(info(0.8), stage(place, ends_window=place == length, window=window), now)
        followed = followed[bench.advice.sources]
        yield bench.advice


def moved(advices):
    return np.any([advice.sources != np.arange(N) for advice in advices], 0)


def bounds(states, length):
    points = [next(states) for _ in range(length)]
    trail = Trail(
        *(np.stack([getattr(p, name) for p in points]) for name in ("logdensity", "position", "gradient"))
    )
    with np.errstate(all="ignore"):
        found = log_mass_bounds(trail, np.ones(trail.logdensities.shape, bool))
    return np.array(found) + points[0].position.shape[1] / 2 * np.log(2 * np.pi * np.e)


def test_the_bounds_enclose_the_mass_of_a_skewed_mode_closely():
    mixing, rng = rotated(np.logspace(-2, 2, 5)), np.random.default_rng(0)

    def log_gamma():
        while True:
            z = np.log(rng.gamma(3, size=(N, 5)))
            yield States(z @ mixing.T, (3 * z - np.exp(z)).sum(1), (3 - np.exp(z)) @ np.linalg.inv(mixing))

    least, most = bounds(log_gamma(), 400) - 5 * special.gammaln(3) - np.linalg.slogdet(mixing)[1]
    assert least.min() > -1 and least.mean() < 0 < most.mean() and most.max() < 1


def test_the_bounds_allow_for_what_a_chain_has_not_seen():
    truth, root = 2 * np.log(2 * np.pi), rotated([1, 1, 1e3, 1e3])
    least, most = bounds(gaussian(root, step=1), 44)
    assert least.max() < truth < most.min()
    # Far down a slope, which leads to the same mass.
    offset, precision = 8 * root[:, 3], np.linalg.inv(root @ root.T)
    points = (state.position / 1e3 + offset for state in gaussian(root))
    far = (States(x, -(x @ precision * x).sum(1) / 2 - np.log(1e6), -x @ precision) for x in points)
    assert bounds(far, 44)[1].min() > truth + 20
    # Four points span only three directions.
    np.testing.assert_array_equal(bounds(gaussian(root), 4).T, [[-np.inf, np.inf]] * N)


@pytest.mark.parametrize("poor", [FEW, ALL_BUT_ONE], ids=["few", "all but one"])
@pytest.mark.parametrize(("dimension", "log_mass"), [(2, -20), (8, -30), (30, -60)])
def test_chains_in_a_shallow_poor_mode_are_awaited_and_then_moved(dimension, log_mass, poor):
    good = gaussian(rotated(np.logspace(-0.5, 0, dimension)))
    advices = list(windows(beside(good, gaussian(np.eye(dimension), log_mass, seed=1), poor), 30))
    awaited = list(itertools.takewhile(lambda advice: advice.repeat, advices))
    np.testing.assert_array_equal(moved(awaited), poor)
    assert len(awaited) < 25 and not moved(advices[len(awaited) :]).any()


def test_a_lone_chain_that_has_just_found_the_mass_is_awaited_and_its_climb_left_out():
    def climbing(states):
        for time, state in enumerate(states):
            x = state.position + 3.0 * (time < 9)
            yield States(x, -(x**2).sum(1) / 2, -x)

    states = beside(climbing(gaussian(np.eye(4))), gaussian(np.eye(4), -25, seed=1), ALL_BUT_ONE)
    advices = list(windows(states, 9, window=3))
    assert all(advice.repeat for advice in advices[2:])
    assert not moved(advices[:8]).any() and moved(advices[8:])[1:].all()


@pytest.mark.parametrize("dimension", [2, 10, 40, 100])
@pytest.mark.parametrize("log_mass", [np.log(0.01), np.log(100)])
@pytest.mark.parametrize(
    "widths",
    [
        lambda d: np.full(d, 1e5),
        lambda d: np.r_[1, np.full(d - 1, 1e4)],
        lambda d: np.logspace(0, 6, d),
        lambda d: np.r_[np.ones(d - 1), 1e8],
    ],
    ids=["all", "all but one", "graded", "one"],
)
def test_a_wide_low_mode_and_a_narrow_high_one_keep_their_chains(dimension, log_mass, widths):
    wide = gaussian(rotated(widths(dimension)), log_mass, step=1, seed=1)
    assert not moved(windows(beside(gaussian(np.eye(dimension)), wide), 3, length=16 + dimension)).any()


@pytest.mark.parametrize(
    ("narrow_step", "width"), [(0, 1e4), (np.inf, 1e2)], ids=["beside still chains", "crossed"]
)
def test_a_correlated_mode_is_kept_though_its_gradients_hide_its_width(narrow_step, width):
    narrow, wide = gaussian(np.eye(100), step=narrow_step), rotated(np.r_[1, np.full(99, width)])
    assert not moved(windows(beside(narrow, gaussian(wide, seed=1)), 2)).any()


@pytest.mark.parametrize("axes", ["coordinates", "metric"])
def test_a_wide_mode_that_either_set_of_axes_can_measure_causes_no_wait(axes):
    widths = np.r_[np.ones(5), np.full(5, 300)]
    root = np.diag(widths) if axes == "coordinates" else rotated(widths)
    metric = Dense(rotated(np.ones(10)), rotated(np.ones(10)).T)
    states = beside(gaussian(np.eye(10)), gaussian(root, seed=1))
    assert not any(advice.repeat for advice in list(windows(states, 4, metric=metric))[1:])


def test_a_chain_that_has_left_a_neck_is_not_doubted_for_its_gradients_there():
    visitor = itertools.chain(itertools.islice(gaussian(np.eye(10)), 6), gaussian(300 * np.eye(10), seed=1))
    assert not list(windows(beside(gaussian(np.eye(10)), visitor), 4))[-1].repeat


def test_noise_between_slow_chains_in_one_mode_causes_no_wait():
    assert not any(advice.repeat for advice in windows(gaussian(np.eye(60), step=0.1), 5))


def test_the_wait_ends_though_a_level_never_settles():
    states = raised(gaussian(np.eye(2)), lambda time: FEW * (-15 - 25 * (time % 5 < 2)))
    repeats = [advice.repeat for advice in windows(states, 20)]
    assert all(repeats[:7]) and not any(repeats[10:])


@pytest.mark.parametrize("news", ["drift", "move"])
def test_the_wait_is_not_used_up_while_other_chains_drift_and_is_renewed_by_a_move(news):
    def height(time):
        others = 2 * min(time, 40) if news == "drift" else -1000 * (time > 30) * (np.arange(N) == N - 1)
        return FEW * (-15 - 25 * (time % 5 < 2)) + others

    assert all(advice.repeat for advice in windows(raised(gaussian(np.eye(2)), height), 14))


def test_a_stuck_chain_is_not_moved_to_a_doubtful_one():
    heights = np.r_[np.full(4, -1000), np.full(N - 5, -30), 0]
    (advice,) = windows(raised(gaussian(np.eye(4)), lambda time: heights), 1)
    np.testing.assert_array_equal(advice.sources[FEW], N - 1)


def test_a_high_level_protects_a_neck_with_little_mass():
    neck = gaussian(1e-5 * np.eye(4), -25, seed=1)
    assert not moved(windows(beside(gaussian(np.eye(4)), neck), 12)).any()


def test_a_flat_stretch_does_not_shield_other_chains():
    def flattened(states):
        for state in states:
            yield state._replace(gradient=state.gradient * ALL_BUT_ONE[:, None])

    states = flattened(raised(gaussian(np.eye(10)), lambda time: -250 * FEW))
    assert moved(windows(states, 1))[1:4].all()


@pytest.mark.parametrize(
    ("before", "now", "window", "repeats", "are_moved"),
    [
        (0, 0, 4, False, False),
        (-5, 0, 4, True, False),
        (-200 * FEW, -8 * FEW, 4, True, False),
        (-1000 * FEW, -1000 * FEW, 4, True, True),
        (-2000 * FEW, -1000 * FEW, 4, True, False),
        (-1000 * FEW, -1000 * FEW, 1, False, False),
    ],
    ids=["settled", "shifting", "catching up", "stuck", "climbing", "too early"],
)
def test_any_drift_repeats_a_window_and_a_gross_gap_needs_no_wait(before, now, window, repeats, are_moved):
    states = raised(gaussian(np.eye(4), step=0), lambda time: now if time else before)
    (advice,) = windows(states, 1, window)
    assert advice.repeat == repeats
    np.testing.assert_array_equal(moved([advice]), FEW & are_moved)


def test_beyond_the_trails_a_mode_without_mass_is_left_sooner_if_its_chains_cross_it():
    def poor(step):
        return beside(gaussian(np.eye(100)), gaussian(np.eye(100), -1200, step, seed=1))

    np.testing.assert_array_equal(moved(windows(poor(np.inf), 1)), FEW)
    assert not moved(windows(poor(0.01), 1)).any()


def test_a_random_walk_with_its_metric_kept_is_given_time_to_climb():
    kernel = mcjax.RandomWalk(lambda x: -x @ x / 2, 0.3)
    assert mcjax.warmup(kernel, np.full((64, 50), 2.0), 0, metric="keep", num_steps=60).num_steps > 100


TIMES = np.sort(np.random.default_rng(0).uniform(-5, 5, 60))
SIGNAL = 1.5 * np.sin(4 * TIMES) + np.random.default_rng(1).normal(size=60)


def sinusoid(x):
    """Over two amplitudes and a frequency, with standard normal priors."""
    phases = 3 * jnp.exp(x[2] / 2) * TIMES
    return -jnp.sum((SIGNAL - x[0] * jnp.sin(phases) - x[1] * jnp.cos(phases)) ** 2) / 2 - x @ x / 2


def frequency_posterior():
    """The mean and sd of x[2], by quadrature with the amplitudes integrated out."""
    grid = np.linspace(-4, 4, 8001)
    phases = 3 * np.exp(grid[:, None] / 2) * TIMES
    design = np.stack([np.sin(phases), np.cos(phases)], 1)
    precision, pull = design @ design.swapaxes(1, 2) + np.eye(2), design @ SIGNAL
    fit = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
    weights = special.softmax((fit - np.linalg.slogdet(precision)[1] - grid**2) / 2)
    return weights @ grid, (weights @ (grid - weights @ grid) ** 2) ** 0.5


def test_a_frequency_that_few_starts_lead_to_is_sampled_without_a_warning():
    result, (mean, sd) = mcjax.sample(sinusoid, np.zeros(3), 0, num_draws=200), frequency_posterior()
    assert result.warmup.num_rescued > 32
    error = sd / mcjax.diagnostics.ess_bulk(result.draws[..., 2]) ** 0.5
    assert abs(result.draws[..., 2].mean() - mean) < 4 * error
    assert result.draws[..., 2].std() == pytest.approx(sd, rel=0.05)


def test_chains_are_moved_under_jit_and_vmap(float32):
    kernel, tuner, paces = mcjax.HMC(jnp.sum, 1.0, 1), Tuner([Rescue()]), jnp.zeros(N)

    def sources(history):
        def advance(memory, now):
            states, is_last = now
            at = Stage(*map(jnp.asarray, stage()))._replace(ends_window=is_last, restart_length=0)
            memory, advice = tuner.update(memory, kernel, states, info(0.8), at, paces)
            return memory, advice.sources

        first = jax.tree.map(lambda rows: rows[0], history)
        memory, _ = tuner.init(kernel, first, Stage(*map(jnp.asarray, stage())), paces)
        return jax.lax.scan(advance, memory, (history, np.arange(40) == 39))[1][-1]

    def history(log_mass):
        states = beside(gaussian(np.eye(2)), gaussian(1e3 * np.eye(2), log_mass, seed=1))
        return jax.tree.map(lambda *rows: np.stack(rows), *itertools.islice(states, 40))

    found = jax.jit(jax.vmap(sources))(jax.tree.map(lambda *both: np.stack(both), history(-20), history(0)))
    np.testing.assert_array_equal(found != np.arange(N), [FEW, np.zeros(N, bool)])


def funnel(x):
    return -(x[0] ** 2) / 18 - 4.5 * x[0] - jnp.exp(-x[0]) * (x[1:] @ x[1:]) / 2


@pytest.mark.parametrize(
    ("logdensity", "exact"),
    [
        (funnel, lambda z, w: np.c_[3 * w[:, 0], np.exp(1.5 * w[:, :1]) * z[:, 1:]]),
        (lambda x: -5.5 * jnp.log1p(x @ x), lambda z, w: z / w[:, :1]),
        (lambda x: -jnp.log1p(x**2).sum(), lambda z, w: z / w),
    ],
    ids=["funnel", "joint Cauchy", "independent Cauchy"],
)
@pytest.mark.filterwarnings("ignore:.*still drifting:mcjax.SamplingWarning")
def test_exact_draws_from_a_funnel_or_heavy_tails_are_never_moved(logdensity, exact):
    starts = exact(*np.random.default_rng(0).normal(size=(2, 64, 10)))
    assert mcjax.warmup(mcjax.MALA(logdensity, 0.1), starts, 0).num_rescued == 0
