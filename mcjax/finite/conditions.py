"""Minorisation and drift, the conditions behind geometric convergence, and the coupling that they give."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.random import Key
from mcjax.coupling.distributions import invert
from mcjax.finite.arguments import as_matrix, as_real, as_subset, one_per_state
from mcjax.finite.chain import ChainState, MarkovChain
from mcjax.finite.convergence import n_step_law


def minorization(matrix: Any, *, states: Any = None, num_steps: int = 1) -> tuple[float, np.ndarray]:
    """The greatest ε, and the law ν, with Pᵐ(x, ·) ≥ ε ν for every x in a set C.

    If C holds every state (Doeblin's condition), the chain is within (1 − ε)^⌊n/m⌋ of π after n steps.

    Args:
        matrix: P.
        states: C, as the numbers of its states or as a mask. By default, every state.
        num_steps: m.

    Returns:
        ε and ν. If the rows share nothing, ε is 0 and ν is uniform.

    >>> epsilon, law = minorization([[0.75, 0.25], [0.25, 0.75]])
    >>> epsilon, law.tolist()
    (0.5, [0.5, 0.5])
    """
    power = n_step_law(matrix, checks.count("num_steps", num_steps))
    shared = (power if states is None else power[as_subset(states, len(power))]).min(0)
    epsilon = float(shared.sum())
    return min(epsilon, 1.0), shared / epsilon if epsilon else np.full(len(power), 1 / len(power))


def drift(matrix: Any, values: Any, *, states: Any) -> tuple[float, float]:
    """The least λ, and then the least b ≥ 0, with P V ≤ λ V + b 1_C.

    If λ < 1, the chain returns to C geometrically fast, and π(V) ≤ b / (1 − λ).

    Args:
        matrix: P.
        values: the positive function V, with an entry for each state.
        states: C, as the numbers of its states or as a mask.

    Returns:
        λ and b.

    >>> drift([[0.5, 0.5], [0.75, 0.25]], [1, 4], states=[0])
    (0.4375, 2.0625)
    """
    matrix = as_matrix(matrix)
    values = checks.positive("values", one_per_state("values", as_real("values", values), len(matrix)))
    inside, expected = as_subset(states, len(matrix)), matrix @ values
    rate = (expected / values)[~inside].max(initial=0)
    return float(rate), float((expected - rate * values)[inside].max(initial=0))


def splitting_coupling(kernel: MarkovChain, first: ChainState, second: ChainState, key: Key) -> Any:
    """Bernoulli splitting, for `WithCoupling(MarkovChain(matrix), splitting_coupling)`.

    With ε and ν from `minorization`, P = ε ν + (1 − ε) R. One coin of chance ε sends both chains to one
    draw from ν. Otherwise each moves by R, at one quantile. So two chains are still apart after n steps
    with probability at most (1 − ε)ⁿ. The default coupling of `MarkovChain` meets at least as often in
    a step; this one shows where the bound comes from.

    >>> from mcjax.coupling import Coupled, WithCoupling
    >>> kernel = Coupled(WithCoupling(MarkovChain([[0.5, 0.5], [0.5, 0.5]]), splitting_coupling))
    >>> type(kernel.kernel.kernel).__name__
    'MarkovChain'
    """
    if not isinstance(kernel, MarkovChain):
        raise TypeError(f"splitting_coupling is for a MarkovChain, but got {type(kernel).__name__}.")
    shared = jnp.min(jnp.asarray(kernel.matrix), 0) * 1.0
    rests = jnp.stack([kernel._row(first), kernel._row(second)]) - shared
    coin, uniform = random.uniform(key, (2,), shared.dtype)
    apart = (coin < rests.sum(1).min()) | ~shared.any()  # as in `share_categories`
    here, there = invert(jnp.where(apart, rests, shared), uniform)
    return kernel._arrive(first, here), kernel._arrive(second, there)
