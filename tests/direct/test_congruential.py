import numpy as np
import pytest

from mcjax.direct import linear_congruential


def test_the_minimal_standard_reaches_its_known_ten_thousandth_state():
    result = linear_congruential(16807, 0, 2**31 - 1, 1, num_draws=10_000)
    assert result.states[-1] == 1_043_618_065 == pow(16807, 10_000, 2**31 - 1) and result.period is None


def test_the_period_is_full_just_when_hull_and_dobell_say():
    for a in range(1, 16):
        for c in range(16):
            period = linear_congruential(a, c, 16, 3, num_draws=16).period
            assert (period == 16) == (a % 4 == 1 and c % 2 == 1)


def test_randu_lies_on_fifteen_planes():
    u = linear_congruential(65539, 0, 2**31, 1, num_draws=5000).draws
    assert np.unique(9 * u[:-2] - 6 * u[1:-1] + u[2:]).tolist() == list(range(-5, 10))


def test_sixty_four_bits_are_exact_and_stay_below_one():
    result = linear_congruential(1, 2**64 - 1, 2**64, 0, num_draws=2)
    assert result.states.tolist() == [2**64 - 1, 2**64 - 2] and result.draws.max() < 1
    with pytest.raises(ValueError, match="seed < modulus"):
        linear_congruential(5, 3, 8, 8)
