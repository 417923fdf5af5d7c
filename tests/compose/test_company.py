"""Which kernels may take turns with one on an estimate: by exact matrices, by a run, and as checked."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import Block, Cycle, Footprint, Gibbs, Mixture, PseudoMarginal, RandomWalk, Sweep
from mcjax.compose.temperature import Temper
from mcjax.core import random
from tests.compose.problems import PlainWalk, advance, assert_mean

LAW = np.array([0.3, 0.7])
# An estimate's relative error, by position and by the side of a fair coin.
VARYING, CONSTANT = np.array([[1.0, 1.0], [0.1, 1.9]]), np.array([[0.1, 1.9], [0.1, 1.9]])


def chance_of_one(errors):
    """In the stationary law of an exact flip followed by a pseudo-marginal one, on pairs (position, coin)."""
    estimates, exact, noisy = LAW[:, None] * errors, np.zeros((4, 4)), np.zeros((4, 4))
    for x, u, v in itertools.product(range(2), repeat=3):
        exact[2 * x + u, 2 * (1 - x) + u] = min(1, LAW[1 - x] / LAW[x])
        noisy[2 * x + u, 2 * (1 - x) + v] = min(1, estimates[1 - x, v] / estimates[x, u]) / 2
    exact, noisy = (matrix + np.diag(1 - matrix.sum(1)) for matrix in (exact, noisy))
    return np.linalg.matrix_power(exact @ noisy, 500)[0, 2:].sum()


@mcjax.pytree_dataclass
class Vouched(PseudoMarginal):
    def footprint(self, position):
        return Footprint()


def flips(errors, kind=PseudoMarginal):
    def estimate(x, key):
        return jnp.log(jnp.asarray(LAW))[x] + error(x, (random.uniform(key) < 0.5).astype(int))

    def error(x, coin):
        return jnp.log(jnp.asarray(errors))[x if errors is VARYING else 0, coin]

    def flip(logdensity):
        return mcjax.MetropolisHastings(logdensity, lambda x, key: 1 - x, None)

    return Cycle(flip(lambda x: jnp.log(jnp.asarray(LAW))[x]), kind(flip(estimate)))


@pytest.mark.study
def test_an_exact_kernel_biases_the_chain_only_if_the_error_depends_on_what_it_moves():
    assert chance_of_one(CONSTANT) == pytest.approx(LAW[1])
    assert abs(chance_of_one(VARYING) - LAW[1]) > 0.05
    starts = np.zeros(20_000, np.int32)
    assert_mean(advance(flips(CONSTANT), starts, 40)[0].position, LAW[1])
    assert_mean(advance(flips(VARYING, Vouched), starts, 40)[0].position, chance_of_one(VARYING))
    with pytest.raises(ValueError, match="MetropolisHastings may move 'x'.*bias"):
        mcjax.run(flips(VARYING), starts[:4], 0)


def joint(p):
    return -jnp.sum((p["a"] - p["b"]) ** 2 + p["b"] ** 2)


def noise(p, key):
    return jnp.tanh(p["a"][0]) * random.normal(key) - jnp.tanh(p["a"][0]) ** 2 / 2


def noisy(estimate, block="a"):
    return Block(PseudoMarginal(RandomWalk(estimate, 1.0)), block)


class Declaring(PlainWalk):
    def footprint(self, position):
        return Footprint(noise_reads=["b"])


WALK, BY_A = RandomWalk(joint, 1.0), noisy(lambda p, key: joint(p) + noise(p, key))
DRAW_A, DRAW_B = Gibbs(lambda p, key: p["b"] + jnp.zeros(2), "a"), Gibbs(lambda p, key: p["a"][0], "b")
WITHOUT_B = noisy(lambda p, key: noise(p, key) - p["a"] @ p["a"])
ON_A, ON_B = Block(WALK, "a"), Block(WALK, "b")


def guarded(p, key):
    return jax.lax.cond(p["b"] > -9, lambda: joint(p) + noise(p, key), lambda: -jnp.inf)


ACCEPTED = {
    "a variable that the noise does not read": Cycle(BY_A, ON_B),
    "the same, behind a guard": Cycle(noisy(guarded), ON_B),
    "the same, tempered": Cycle(BY_A, ON_B).retarget(Temper(0.5)),
    "a constant error, added": Cycle(noisy(lambda p, key: joint(p) + random.normal(key) - 0.5), WALK),
    "a constant error, as a factor": Cycle(
        noisy(lambda p, key: jnp.log(2 * jnp.exp(joint(p)) * random.uniform(key))), WALK
    ),
    "an exact draw that replaces the move": Cycle(BY_A, DRAW_A, ON_B),
    "a draw that hands a back": Cycle(BY_A, Gibbs(lambda p, key: p | {"b": random.normal(key)})),
    "what is integrated out, drawn last": Cycle(WITHOUT_B, DRAW_B),
}
REFUSED = {
    "Cycle, RandomWalk may move 'a'": Cycle(BY_A, WALK),
    "Mixture, RandomWalk may move 'a'": Mixture(BY_A, Block(Sweep(WALK), "a")),
    "Cycle, Gibbs may move 'a'": Cycle(DRAW_A, BY_A),
    "Gibbs may move 'a', on which": Cycle(BY_A, ON_B, DRAW_A),  # b has seen the spoilt a
    "'a', on which the noise of PseudoMarginal": Cycle(noisy(guarded), ON_A),
    "may move 'b', on which the noise": Cycle(Block(Declaring(joint, 1.0), "a"), ON_B),
}
DOUBTED = {
    "RandomWalk may move 'a'": Cycle(BY_A, Block(Block(WALK, 1), "a")),  # valid, but an array counts whole
    "may move 'a', on which": Cycle(noisy(lambda p, key: joint(p) + noise(p, key), "b"), ON_A),
    "'b' would lag": Cycle(DRAW_B, WITHOUT_B),
}


@pytest.mark.parametrize("name", [*ACCEPTED, *REFUSED, *DOUBTED])
def test_company(name):
    outcome = pytest.raises(ValueError, match=name) if name in REFUSED else contextlib.nullcontext()
    with pytest.warns(mcjax.SamplingWarning, match=name) if name in DOUBTED else outcome:
        jax.eval_shape((ACCEPTED | REFUSED | DOUBTED)[name].init, {"a": np.zeros(2), "b": 0.0}, 0)
