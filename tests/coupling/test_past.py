import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import finite
from mcjax.core import random
from mcjax.coupling import MonotonicityError, NotMetError, from_the_past, monotone_from_the_past
from tests.finite.chains import fit

LEVEL = 1e-3
BETA, FIELD = 0.25, 0.1
LADDER = finite.birth_death([0.6, 0.3, 0.4], [0.2, 0.5, 0.3])


def heat_bath(spins, key):
    """A sweep over a 3 × 3 torus."""
    uniforms = random.uniform(key, (9,))

    def update(site, spins):
        i, j = site // 3, site % 3
        around = spins[i].sum() + spins[:, j].sum() - 2 * spins[i, j]
        return spins.at[i, j].set(
            jnp.where(uniforms[site] < jax.nn.sigmoid(2 * (BETA * around + FIELD)), 1, -1)
        )

    return jax.lax.fori_loop(0, 9, update, spins)


@pytest.mark.study
def test_ising_matches_the_enumeration_of_all_states():
    states = (2 * (np.arange(512)[:, None] >> np.arange(9) & 1) - 1).reshape(512, 3, 3)
    bonds = (states * (np.roll(states, 1, 1) + np.roll(states, 1, 2))).sum((1, 2))
    weights = np.exp(BETA * bonds + FIELD * states.sum((1, 2)))
    draws = monotone_from_the_past(heat_bath, states[0], states[-1], 0, num_draws=20_000).draws
    assert fit((draws.reshape(-1, 9) > 0) @ 2 ** np.arange(9), weights / weights.sum()) > LEVEL
    assert np.array_equal(from_the_past(heat_bath, states, 0, num_draws=16).draws, draws[:16])


def test_the_same_test_rejects_forward_coupling_and_redrawn_randomness():
    rng, law, count = np.random.default_rng(0), finite.stationary_law(LADDER), 5000

    def advance(states, num_steps):
        for uniform in rng.random(num_steps):
            states = (LADDER.cumsum(1)[states, :-1] < uniform).sum(1)
        return states

    def forward():
        states = np.arange(4)
        while states[0] != states[-1]:
            states = advance(states, 1)
        return states[0]

    def redrawn():
        horizon = 1
        while np.ptp(states := advance(np.arange(4), horizon)):
            horizon *= 2
        return states[0]

    assert fit(from_the_past(finite.MarkovChain(LADDER), np.arange(4), 0, num_draws=count).draws, law) > LEVEL
    assert fit([forward() for _ in range(count)], law) < LEVEL
    assert fit([redrawn() for _ in range(count)], law) < LEVEL


def test_a_birth_death_chain_gives_the_same_draws_by_every_route(float32):
    kernel = finite.MarkovChain(LADDER)
    result = monotone_from_the_past(kernel, 0, 3, 1, num_draws=4000)
    assert fit(result.draws, finite.stationary_law(LADDER)) > LEVEL
    assert set(result.horizons) <= set(2 ** np.arange(10)) and not result.exhausted.any()
    assert np.array_equal(
        monotone_from_the_past(kernel, 0, 3, 1, num_draws=99, min_steps=7).draws, result.draws[:99]
    )


def test_under_jit_the_flags_tell():
    kernel = finite.MarkovChain(LADDER)
    exact = from_the_past(kernel, np.arange(4), 1, num_draws=100)
    short = jax.jit(lambda key: from_the_past(kernel, np.arange(4), key, num_draws=100, max_steps=8))(1)
    late = exact.horizons > 8
    assert np.array_equal(short.exhausted, late) and 0 < late.sum() < 100
    assert np.array_equal(np.asarray(short.draws)[~late], exact.draws[~late])
    with pytest.raises(NotMetError, match=f"{late.sum()} of 100 draws.*Raise max_steps"):
        from_the_past(kernel, np.arange(4), 1, num_draws=100, max_steps=8)


def test_an_order_of_the_users_own_on_a_pytree():
    def update(state, key):
        return {"level": jnp.clip(state["level"] + jnp.where(random.uniform(key) < 0.25, 1, -1), 0, 2)}

    result = monotone_from_the_past(
        update, {"level": 2}, {"level": 0}, 0, precedes=lambda x, y: x["level"] >= y["level"]
    )
    assert fit(result.draws["level"], np.array([9, 3, 1]) / 13) > LEVEL


def test_a_broken_order_is_named():
    crossing = finite.MarkovChain(finite.birth_death([0.6, 0.2, 0.4], [0.7, 0.5, 0.3]))
    for kernel, top in ((crossing, 3), (finite.MarkovChain(LADDER), 2)):
        with pytest.raises(MonotonicityError, match="broke the order"):
            monotone_from_the_past(kernel, 0, top, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_the_past(lambda x, key: (x + 1) % 3, [0, 1], 0), r"also reaches \[\[2\]\]"),
        (lambda: from_the_past(lambda x, key: x, 3, 0), "leading state axis"),
        (lambda: from_the_past(LADDER, [0, 1], 0), "update must be a function"),
        (lambda: monotone_from_the_past(lambda x, key: x, 3, 0, 0), "lower must precede upper"),
        (lambda: monotone_from_the_past(lambda x, key: x / 2, 0, 3, 0), "update returned float"),
        (lambda: monotone_from_the_past(lambda x, key: x * jnp.nan, 0.0, 3.0, 0), "update returned NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
