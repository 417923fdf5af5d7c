import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core import random
from mcjax.core.accept import AcceptInfo
from mcjax.testing import check_kernel
from tests.mcmc.test_lowering import BUILDERS
from tests.testing.faulty import Bare, StaleGibbs, normal


class Own(NamedTuple):
    position: Any
    energy: Any
    count: Any


class OwnNames(Bare):
    def init(self, position, key):
        return Own(position, -normal(position), jnp.int32(0))


def wander(state, key):
    return state._replace(position=state.position + 1, count=state.count + 1)


class LazyRefresh(mcjax.RandomWalk):
    def refresh(self, state, position, key):
        return state._replace(position=position)


class NoInfo(Bare):
    def __call__(self, state, key):
        return state


class Recentres(Bare):
    def init(self, position, key):
        return position + 1


class Reports(Bare):
    """Its info is `move(u)`, for a uniform u."""

    def __call__(self, state, key):
        u = random.uniform(key)
        return state + u, self.move(u)


class LogChance(NamedTuple):
    chance: Any

    @property
    def acceptance_probability(self):
        return jnp.log(self.chance)


def judged(chance, accepted=True):
    return {"accepted": accepted, "acceptance_probability": chance}


class InPlace(Bare):
    def init(self, position, key):
        return {"x": position}

    def __call__(self, state, key):
        state["x"] += 1
        return state, None


@jax.custom_batching.custom_vmap
def batch_dependent(x):
    return x + 1


batch_dependent.def_vmap(lambda size, batched, x: (x + size, True))
counter, rng = itertools.count(), np.random.default_rng(0)

FAULTS = {
    "stale cache": (StaleGibbs(), "logdensity is stale"),
    "stale cache of another name": (OwnNames(wander), "energy is stale"),
    "lazy refresh": (LazyRefresh(normal, 1.0), "refresh must recompute logdensity"),
    "NumPy's randomness": (Bare(lambda x, key: x + rng.normal(size=2)), "not pure"),
    "hidden counter": (Bare(lambda x, key: x + next(counter)), "not pure"),
    "callback": (Bare(lambda x, key: jax.pure_callback(np.cos, x, x)), "calls back"),
    "printing": (Bare(lambda x, key: jax.debug.print("{}", x) or x), "calls back"),
    "changed argument": (InPlace(None), "changes the state"),
    "dtype": (Bare(lambda x, key: x.astype(np.float32)), "from float64[2] to float32[2]"),
    "shape": (Bare(lambda x, key: x[:1]), "from float64[2] to float64[1]"),
    "branch on a value": (Bare(lambda x, key: x if x[0] > 0 else -x), "Under jit, a step raised Tracer"),
    "vmap": (Bare(lambda x, key: batch_dependent(x)), "differs under vmap"),
    "no info": (NoInfo(None), "pair (state, info)"),
    "init moves": (Recentres(lambda x, key: -x), "init must keep the position"),
    "never moves": (Bare(lambda x, key: x), "never moved"),
    "NaN": (Bare(lambda x, key: jnp.log(x)), "NaN or infinite"),
    "negative chance": (Reports(lambda u: judged(-u)), "info.acceptance_probability must lie in [0, 1]"),
    "uncapped ratio": (Reports(lambda u: AcceptInfo(True, 2 * u, False)), "must lie in [0, 1], but was 1."),
    "NaN chance": (Reports(lambda u: judged(jnp.sqrt(u - 0.1))), "but was nan"),
    "chance as a property": (Reports(LogChance), "must lie in [0, 1], but was -"),
    "chance in a part": (mcjax.Repeat(Reports(lambda u: [judged(-u)]), 2), "info.0.acceptance_probability"),
    "boolean chance": (Reports(lambda u: judged(u < 0.5)), "must be floating"),
    "chance of another shape": (Reports(lambda u: judged(jnp.full(2, u))), "but is float64[2]"),
    "fractional flag": (Reports(lambda u: {"diverged": u}), "info.diverged must be a boolean or a count"),
    "negative count": (Reports(lambda u: {"num_gradients": -1}), "a count, but was -1"),
    "outside the support": (mcjax.RandomWalk(lambda x: -jnp.inf, 1.0), "not finite at position"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found_and_named(name):
    kernel, words = FAULTS[name]
    report = check_kernel(kernel, [0.5, 1.0], 0)
    assert len(report.failures) == 1, report
    assert words in report.failures[0]


@pytest.mark.parametrize(
    "name", ["ParticleFilter", "SQMC", "PaRIS", "EnsembleKalmanFilter", "FeynmanKac", "EM", "CAVI"]
)
def test_filters_and_optimisers_pass(name, float32):
    assert check_kernel(*BUILDERS[name](), 0, num_steps=4)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda state: state._replace(log_weights=state.log_weights + 1), "must be normalised"),
        (lambda state: state._replace(effective_size=state.effective_size / 2), "effective_size is stale"),
        (lambda state: state._replace(particles=state.particles * jnp.nan), "mean became NaN"),
    ],
)
def test_a_faulty_filter_is_found(spoil, words, float32):
    @mcjax.pytree_dataclass
    class Faulty(mcjax.smc.FeynmanKac):
        def __call__(self, state, key):
            state, info = super().__call__(state, key)
            return spoil(state), info

    draw, weigh = lambda *given: random.normal(given[-1]), lambda x, *_: -(x**2)
    report = check_kernel(Faulty(draw, draw, weigh, np.arange(2), num_particles=4), None, 0, num_steps=1)
    assert len(report.failures) == 1 and words in report.failures[0], report


def test_a_counter_is_not_taken_for_a_cache():
    def move(state, key):
        position = state.position + random.uniform(key, (2,))
        return Own(position, -normal(position), state.count + 1)

    assert check_kernel(OwnNames(move), [0.5, 1.0], 0)


def test_a_sound_info_passes_as_a_dict():
    assert check_kernel(Reports(lambda u: judged(u, 1.0 * (u < 0.5)) | {"energy": -u}), 0.0, 0)


def test_an_unused_key_is_noted():
    report = check_kernel(Bare(lambda x, key: x / 2), 1.0, 0)
    assert report
    assert "same chain" in report.notes[0]
