"""How fast a chain forgets its start, and how much its averages vary."""

from typing import Any

import numpy as np

from mcjax.core import checks
from mcjax.finite.arguments import as_initial, as_matrix, as_probabilities, as_real
from mcjax.finite.structure import communicating_classes, is_reversible, stationary_law

_MAX_DOUBLINGS = 60


def _squared(matrix: np.ndarray) -> np.ndarray:
    square = matrix @ matrix
    return square / square.sum(1, keepdims=True)  # or the rounding of the sums would double each time


def n_step_law(matrix: Any, num_steps: int, *, initial: Any = None) -> np.ndarray:
    """The law μ Pⁿ after n = `num_steps` steps from `initial`, a state or a law μ. Without it, Pⁿ.

    >>> n_step_law([[0.5, 0.5], [0, 1]], 3, initial=0).tolist()
    [0.125, 0.875]
    """
    power, num_steps = as_matrix(matrix), checks.count("num_steps", num_steps, minimum=0)
    law = as_initial(initial, len(power))
    for digit in range(num_steps.bit_length()):
        power = _squared(power) if digit else power
        if num_steps >> digit & 1:
            law = law @ power
    return law


def total_variation(first: Any, second: Any) -> Any:
    """½ Σ |pᵢ − qᵢ| along the last axis: the most by which two laws differ on any event.

    >>> float(total_variation([0.5, 0.5], [0.25, 0.75]))
    0.25
    """
    first, second = as_probabilities("first", first), as_probabilities("second", second)
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(f"first has {first.shape[-1]} states, but second has {second.shape[-1]}.")
    return _distance(first, second)


def _distance(first: np.ndarray, second: np.ndarray) -> Any:
    return abs(first - second).sum(-1) / 2


def total_variation_curve(matrix: Any, num_steps: int, *, initial: Any = None) -> np.ndarray:
    """The distance from π after 0, 1, …, `num_steps` steps.

    The chain starts from `initial`, a state or a law. Without it, each step's worst start counts.

    >>> total_variation_curve([[0.75, 0.25], [0.25, 0.75]], 2).tolist()
    [0.5, 0.25, 0.125]
    """
    matrix, num_steps = as_matrix(matrix), checks.count("num_steps", num_steps, minimum=0)
    law, limit = as_initial(initial, len(matrix)), stationary_law(matrix)
    curve = np.empty(num_steps + 1)
    for step in range(num_steps + 1):
        curve[step], law = _distance(law, limit).max(), law @ matrix
    return curve


def mixing_time(matrix: Any, *, tolerance: float = 0.25, initial: Any = None) -> int:
    """The first step at which `total_variation_curve` is at most `tolerance`, found by bisection.

    >>> mixing_time([[0.75, 0.25], [0.25, 0.75]], tolerance=0.01)
    6
    """
    matrix, tolerance = as_matrix(matrix), checks.probability("tolerance", tolerance)
    law, limit = as_initial(initial, len(matrix)), stationary_law(matrix)

    def is_far(law: np.ndarray) -> bool:
        return _distance(law, limit).max() > tolerance

    if not is_far(law):
        return 0
    powers = [matrix]
    while is_far(law @ powers[-1]):
        if len(powers) > _MAX_DOUBLINGS:
            cycle = max(c.period for c in communicating_classes(matrix) if c.closed)
            remedy = f"It has period {cycle}: use lazy(matrix)." if cycle > 1 else "Raise tolerance."
            raise ValueError(
                f"The chain is not within {tolerance} of π in 2^{_MAX_DOUBLINGS} steps. {remedy}"
            )
        powers.append(_squared(powers[-1]))
    last_far = 0
    for digit in reversed(range(len(powers) - 1)):
        later = law @ powers[digit]
        if is_far(later):
            law, last_far = later, last_far + 2**digit
    return last_far + 1


def spectral_gap(matrix: Any, *, absolute: bool = True) -> float:
    """1 − max |λ| over the eigenvalues but the leading 1; or 1 − max Re λ, if not `absolute`.

    The absolute gap sets the rate of convergence, and is 0 for a periodic chain. The other one bounds
    a reversible chain's asymptotic variances. Both are 0 if there are several closed classes.

    >>> matrix = [[0.25, 0.75], [0.75, 0.25]]
    >>> round(spectral_gap(matrix), 12), round(spectral_gap(matrix, absolute=False), 12)
    (0.5, 1.5)
    """
    matrix = as_matrix(matrix)
    classes = communicating_classes(matrix)
    periods = [c.period for c in classes if c.closed]
    if len(periods) > 1 or (absolute and periods[0] > 1):
        return 0.0
    if len(matrix) == 1:
        return 1.0
    if len(classes) == 1 and is_reversible(matrix, tolerance=1e-10):
        # P is similar to this symmetric matrix, whose eigenvalues stay accurate however skewed π is.
        eigenvalues = np.linalg.eigvalsh(np.sqrt(matrix) * np.sqrt(matrix.T))
    else:
        eigenvalues = np.linalg.eigvals(matrix)
    others = np.delete(eigenvalues, abs(eigenvalues - 1).argmin())
    return max(float(1 - (abs(others) if absolute else others.real).max()), 0.0)


def asymptotic_variance(matrix: Any, values: Any) -> Any:
    """The limit of n Var(mean of f over n steps), where `values[i]` is f at state i.

    With f centred and g the solution of Poisson's equation (I − P) g = f, it is π(2 f g − f²). It holds
    for periodic and irreversible chains too. Further axes of `values` are separate functions.

    >>> round(float(asymptotic_variance([[0.75, 0.25], [0.25, 0.75]], [0, 1])), 12)
    0.75
    """
    matrix, values = as_matrix(matrix), as_real("values", values)
    if values.shape[:1] != (len(matrix),):
        raise ValueError(
            f"values must have a row for each of the {len(matrix)} states, but has shape {values.shape}."
        )
    law, f = stationary_law(matrix), values.reshape(len(matrix), -1)
    f = f - law @ f
    moves = matrix - np.diag(np.diag(matrix))
    laplacian = np.diag(moves.sum(1)) - moves  # I − P, without the cancellation in 1 − Pᵢᵢ
    free = np.arange(len(law)) != law.argmax()  # g is fixed up to a constant: set it to 0 at the mode
    g = np.zeros_like(f)
    g[free] = np.linalg.solve(laplacian[np.ix_(free, free)], f[free])
    return np.maximum(law @ (f * (2 * g - f)), 0).reshape(values.shape[1:])[()]
