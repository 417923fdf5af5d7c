"""Small chains with known answers."""

import numpy as np

# Five stations of the Montréal metro, from Owen's "Monte Carlo theory, methods and examples".
METRO = np.array([[0, 6, 0, 6, 0], [6, 0, 6, 0, 0], [0, 4, 0, 8, 0], [3, 0, 6, 0, 3], [0, 0, 0, 6, 6]]) / 12
METRO_LAW = np.array([2, 2, 3, 4, 2]) / 13
PERIODIC_METRO = np.vstack([METRO[:4], [0, 0, 0, 1, 0]])


def random_matrix(rng, size, sparsity=0.0):
    weights = rng.exponential(size=(size, size)) * (rng.random((size, size)) >= sparsity)
    weights[np.arange(size), rng.integers(size, size=size)] += 0.1
    return weights / weights.sum(1, keepdims=True)


def fit(draws, law):
    """The p-value of Pearson's test, with rare states pooled. A draw of an impossible state gives 0."""
    from scipy.stats import chisquare

    counts = np.bincount(np.ravel(draws), minlength=len(law))
    expected = np.asarray(law) * counts.sum()
    if counts[expected == 0].any():
        return 0.0
    rare = expected < 5
    counts, expected = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    return chisquare(counts[expected > 0], expected[expected > 0]).pvalue
