"""Many small regressions at once, each with only the columns that it needs."""

import numpy as np

RIDGE = 1e-13  # for columns of unit length
_SIGNIFICANT = 12.0  # a squared t statistic. A chance coefficient would do harm far into a neck
_ROUNDING = 1e-10  # of the responses' squares: the least noise to assume
_DOWNDATES = 16  # of an inverse, before their rounding is cleared by inverting again


def pruned_fit(design: np.ndarray, responses: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Least squares, dropping one column at a time: an insignificant one, or one of the wrong sign.

    `design` is (regression, column, point). `sums` is (regression, sum, column): weighted sums of the
    coefficients that may not be negative.
    """
    count, width, num_points = design.shape
    gram = design @ design.mT
    lengths = np.sqrt(gram.diagonal(0, 1, 2))[..., None] + 1e-150
    gram, pull = gram / lengths / lengths.mT, design @ responses[..., None] / lengths
    total, kept = (responses**2).sum(1), np.ones((count, width), bool)

    def inverted() -> np.ndarray:
        both = kept[:, None] & kept[..., None]
        return np.linalg.inv(gram * both + (~kept + RIDGE)[..., None] * np.eye(width)) * both

    for turn in range(width + 1):
        if turn % _DOWNDATES == 0:
            inverse = inverted()
        fitted = (inverse @ pull)[..., 0]
        squares = np.maximum(total - (fitted * pull[..., 0]).sum(1), _ROUNDING * total)
        evidence = np.where(kept, fitted**2 / (np.abs(inverse.diagonal(0, 1, 2)) + 1e-300), np.inf)
        parts = sums * (fitted / lengths[..., 0])[:, None]
        is_wrong = ((parts < 0) & (parts.sum(2, keepdims=True) < 0)).any(1)
        evidence = np.where(kept & is_wrong, -evidence, evidence)
        rows = np.flatnonzero(evidence.min(1) < _SIGNIFICANT * squares / max(num_points - width, 1))
        if not len(rows):
            break
        weakest = evidence[rows].argmin(1)
        kept[rows, weakest], column = False, inverse[rows, weakest]
        inverse[rows] -= column[..., None] * column[:, None] / inverse[rows, weakest, weakest, None, None]
    return (inverted() @ pull / lengths)[..., 0]
