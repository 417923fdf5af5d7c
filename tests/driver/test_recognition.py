"""A checkpoint knows its run on another machine and in a later release, and knows no other."""

import sys
from collections import namedtuple
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.constraints import Interval
from mcjax.core import compilation, random
from mcjax.driver import witness
from mcjax.driver.chains import Chains
from mcjax.driver.identity import Contents, described, difference
from mcjax.driver.program import Job
from tests.driver.children import STARTS, log_gamma


@pytest.fixture
def upgrade(monkeypatch):
    """Pass to a release in which a key gives other numbers."""

    def apply():
        draw = random._variates
        monkeypatch.setattr(witness, "_sources", lambda: b"later")
        monkeypatch.setattr(random, "_variates", lambda k, *a: draw(random.fold_in(k, 1), *a))
        compilation._programs.clear()  # as in a new process
        jax.clear_caches()

    yield apply
    compilation._programs.clear()
    jax.clear_caches()


def test_rounding_that_steps_amplify_is_no_difference(tmp_path, float32, monkeypatch):
    def run(weights, num_draws):
        kernel = mcjax.HMC(lambda x: weights @ jnp.cos(3 * x * x[::-1] + x) - x @ x / 2, 0.05, 400)
        return mcjax.run(kernel, STARTS, 0, num_draws=num_draws, checkpoint=tmp_path).draws

    first = run(np.float32([1, 2]), 3)
    rounded = np.nextafter(np.float32([1, 2]), 3)
    np.testing.assert_array_equal(run(rounded, 4)[:, :3], first)
    monkeypatch.setattr(jax, "__version__", "99")
    assert run(np.float32([1, 2]), 5).shape[1] == 5


def walk(path, num_draws, width=1.0, power=2, weight=1.0):
    return mcjax.run(
        mcjax.RandomWalk(lambda x: -jnp.sum((x / width) ** 2), 1.0),
        np.zeros((3, 2)),
        0,
        num_draws=num_draws,
        record=lambda state, info: weight * info.acceptance_probability,
        stream=mcjax.Stream(lambda state, info: state.position**power),
        checkpoint=path,
    )


def test_a_later_release_resumes_the_run_and_no_other(tmp_path, upgrade):
    first = walk(tmp_path, 5)
    upgrade()
    for change, message in [
        ({"width": 1.001}, "density"),
        ({"power": 4}, "stream"),
        ({"weight": 2}, "record"),
    ]:
        with pytest.raises(mcjax.CheckpointError, match=f"different run: its (log )?{message}"):
            walk(tmp_path, 9, **change)
    np.testing.assert_array_equal(walk(tmp_path, 9).draws[:, :5], first.draws)
    assert not np.array_equal(walk(None, 5).draws, first.draws)


def test_steps_that_come_out_alike_show_a_wrapped_density():
    def examine(width):
        walk = mcjax.RandomWalk(lambda x: -jnp.sum((x / width) ** 2), 0.5)
        kernel, starts = mcjax.Transformed(walk, constraints=Interval(-3.0, 3.0)), np.zeros((8, 2))
        chains = Chains(Job(kernel), starts, 0)
        chains.place(chains.initial_states(starts))
        return witness.Examination(chains, starts, lambda states: states)

    code = examine(1.0)
    steps_alone = {"cases": [], "steps": code.witness()["steps"]}
    assert code.difference(steps_alone, []) is None
    assert "density" in examine(1.1).difference(steps_alone, [])


def test_one_changed_datum_among_many_is_seen(tmp_path, float32):
    def run(y):
        kernel = mcjax.RandomWalk(lambda x: -jnp.sum((y - x) ** 2), 0.01)
        return mcjax.run(kernel, np.zeros(2), 0, num_draws=2, checkpoint=tmp_path)

    y = np.random.default_rng(0).normal(size=100_000).astype(np.float32)
    run(y)
    y[777] += 0.1
    with pytest.raises(mcjax.CheckpointError, match="data"):
        run(y)


Info, GrownInfo = namedtuple("Info", "old"), namedtuple("Info", "diverged size old")


class Plain(NamedTuple):
    position: Any


class Cached(NamedTuple):
    position: Any
    doubled: Any


@mcjax.pytree_dataclass
class Drift(mcjax.Kernel):
    """It has no density, so only its steps tell it from another."""

    move: Any
    has_grown: Any = "no"

    def init(self, position, key):
        return Cached(position, 2 * position) if self.has_grown == "yes" else Plain(position)

    def __call__(self, state, key):
        if self.has_grown == "yes":
            moved = self.move(state.doubled / 2)
            return self.init(moved, key), GrownInfo(moved < 0, moved, state.position)
        return Plain(self.move(state.position)), Info(state.position)


def test_a_kernel_without_a_density_is_known_by_its_steps(tmp_path):
    def run(move, num_draws):
        return mcjax.run(Drift(move), np.ones(2), 0, num_draws=num_draws, checkpoint=tmp_path).draws

    run(lambda x: 2 * x, 2)
    with pytest.raises(mcjax.CheckpointError, match="kernel"):
        run(lambda x: 3 * x, 4)
    np.testing.assert_array_equal(run(lambda x: x + x, 4)[0], [2, 4, 8, 16])


def test_states_and_infos_may_gain_entries(tmp_path, upgrade, monkeypatch):
    def run(num_draws):
        return mcjax.run(Drift(lambda x: x + 1), np.zeros(2), 0, num_draws=num_draws, checkpoint=tmp_path)

    run(2)
    upgrade()
    for name in ("init", "__call__"):
        method = getattr(Drift, name)
        monkeypatch.setattr(Drift, name, lambda self, *a, f=method: f(Drift(self.move, "yes"), *a))
    assert np.isnan(run(2).info.size).all()
    for result in (run(4), mcjax.load(tmp_path)):
        np.testing.assert_array_equal(result.draws[0], [1, 2, 3, 4])
        np.testing.assert_array_equal(result.info.old[0], [0, 1, 2, 3])
        np.testing.assert_array_equal(result.info.size[0], [np.nan, np.nan, 3, 4])
        np.testing.assert_array_equal(result.counts["diverged"], [0, 0])


def test_kernels_are_told_apart_by_class_and_static_settings():
    kernels = [
        mcjax.MALA(log_gamma, 0.1),
        mcjax.ULA(log_gamma, 0.1),
        mcjax.NUTS(log_gamma, 0.1),
        mcjax.NUTS(log_gamma, 0.1, max_depth=4),
        mcjax.NUTS(log_gamma, 0.1, metric=np.ones(2)),
        mcjax.Cycle(*[mcjax.MALA(log_gamma, 0.1)] * 2),
        mcjax.Cycle(*[mcjax.MALA(log_gamma, 0.1)] * 3),
    ]
    runs = [described({"kernel": Contents(kernel)}) for kernel in kernels]
    assert [[difference(a, b) is None for a in runs] for b in runs] == np.eye(len(runs), dtype=bool).tolist()
    assert difference(runs[0], {"kernel": runs[0]["kernel"] | {"kernel.gained": "1"}, "new": 2}) is None


@pytest.mark.filterwarnings("ignore::mcjax.SamplingWarning")
def test_sample_keeps_to_the_method_that_it_once_chose(tmp_path, monkeypatch):
    def sample(num_draws, **options):
        options |= {"num_chains": 8, "num_warmup": 20, "checkpoint": tmp_path}
        return mcjax.sample(log_gamma, np.zeros(2), 0, num_draws=num_draws, **options)

    first = sample(4)
    monkeypatch.setattr(sys.modules["mcjax.sampling.request"], "_FEWEST_FOR_HMC", 100)
    later = sample(8)
    assert isinstance(later.kernel, mcjax.HMC)
    assert later.kernel.step_size == first.kernel.step_size
    with pytest.raises(mcjax.CheckpointError, match="`method` differs"):
        sample(8, method="random_walk")
