"""The linear congruential generator, for teaching. Nothing else in the library draws from it."""

from typing import NamedTuple

import numpy as np

from mcjax.core import checks
from mcjax.core.display import displayed


@displayed
class CongruentialResult(NamedTuple):
    """What `linear_congruential` returns, as NumPy arrays.

    Attributes:
        draws: the states divided by the modulus, in [0, 1).
        states: x₁, x₂, …, as unsigned integers.
        period: the length of the cycle, or None if no state came twice.
    """

    draws: np.ndarray
    states: np.ndarray
    period: int | None


def linear_congruential(
    multiplier: int, increment: int, modulus: int, seed: int, *, num_draws: int = 1000
) -> CongruentialResult:
    """The sequence x ← (a x + c) mod M, in exact integers on the host, so not under `jit`.

    It shows how arithmetic can imitate uniform draws, and how it fails: the period is at most M, and
    successive tuples lie on a few parallel planes. For real work, use JAX's keys.

    Args:
        multiplier: a.
        increment: c.
        modulus: M, at most 2⁶⁴.
        seed: x₀, below M. It is not among the draws.
        num_draws: how many draws.

    >>> result = linear_congruential(5, 3, 8, 0, num_draws=9)
    >>> result.states.tolist(), result.period
    ([3, 2, 5, 4, 7, 6, 1, 0, 3], 8)
    """
    multiplier, increment = checks.count("multiplier", multiplier), checks.count("increment", increment, 0)
    modulus, state = checks.count("modulus", modulus, 2), checks.count("seed", seed, 0)
    if not state < modulus <= 2**64:
        raise ValueError(f"seed < modulus ≤ 2**64 must hold, but they are {seed} and {modulus}.")
    states = [state]
    for _ in range(checks.count("num_draws", num_draws)):
        states.append((multiplier * states[-1] + increment) % modulus)
    earlier = states[-2::-1]
    period = earlier.index(states[-1]) + 1 if states[-1] in earlier else None
    draws = np.array([state / modulus for state in states[1:]])
    # Above 53 bits, a quotient can round up to 1.
    return CongruentialResult(np.minimum(draws, np.nextafter(1, 0)), np.array(states[1:], np.uint64), period)
