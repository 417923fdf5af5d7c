"""The one result of every estimator."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.display import displayed
from mcjax.core.pytree import PyTree, named_leaves, namespace, pytree_dataclass, static


@displayed
@pytree_dataclass
class Estimate:
    """A Monte Carlo estimate with its error. A pytree, so it passes through `jit` and `vmap`.

    Estimators with more to report return a subclass.

    Attributes:
        mean: the estimate, a pytree like one value of the integrand.
        standard_error: the estimate's standard deviation, entry by entry.
        effective_size: how many plain independent draws would be as precise, Var f / standard_error².
            Variance reduction takes it above the number of draws made.
        nonfinite: how many draws gave a NaN or infinite value. They are not dropped.
        degrees_of_freedom: of the Student t law behind `interval`.

    >>> low, high = Estimate(1.0, 0.1, 100.0).interval()
    >>> round(low, 3), round(high, 3)
    (0.804, 1.196)
    """

    mean: PyTree
    standard_error: PyTree
    effective_size: PyTree
    _: KW_ONLY
    nonfinite: Any = 0
    degrees_of_freedom: float = static(default=math.inf)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper ends of a confidence interval, mean ± t · standard_error."""
        from scipy.special import ndtri, stdtrit

        upper = (1 + checks.probability("level", level)) / 2
        freedom = self.degrees_of_freedom
        reach = float(ndtri(upper) if freedom == math.inf else stdtrit(freedom, upper))
        return (
            jax.tree.map(lambda mean, error: mean - reach * error, self.mean, self.standard_error),
            jax.tree.map(lambda mean, error: mean + reach * error, self.mean, self.standard_error),
        )

    def __str__(self) -> str:
        if checks.is_traced(self):
            return repr(self)
        errors, means = jax.tree.leaves(self.standard_error), named_leaves(self.mean)
        return "\n".join(
            f"{name}: " * (not jax.tree_util.all_leaves([self.mean]))
            + f"{_show(mean, 6)} ± {_show(error, 2)}"
            for (name, mean), error in zip(means.items(), errors, strict=True)
        )


def _show(array: Any, digits: int) -> str:
    values = np.asarray(array, float)
    return np.array2string(values, threshold=40, formatter={"all": lambda x: f"{x:.{digits}g}"})


def effective_size(variance: PyTree, standard_error: PyTree, num_draws: Any) -> PyTree:
    """Var f / standard_error². A constant f, for which that is 0/0, gets `num_draws`."""
    xp = namespace(variance, standard_error)

    def divide(variance: Any, error: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.where((variance == 0) & (error == 0), num_draws * 1.0, (variance**0.5 / error) ** 2)

    return jax.tree.map(divide, variance, standard_error)


def from_independent(values: PyTree) -> Estimate:
    """The average of independent values along their leading axis, in NumPy unless they are JAX arrays."""
    xp = namespace(values)
    values = jax.tree.map(lambda leaf: xp.asarray(leaf) * 1.0, values)
    leaves = jax.tree.leaves(values)
    count = len(leaves[0])
    broken = xp.stack([~xp.isfinite(leaf).reshape(count, -1).all(1) for leaf in leaves]).any(0)
    with np.errstate(invalid="ignore"):
        return Estimate(
            jax.tree.map(lambda leaf: leaf.mean(0), values),
            jax.tree.map(lambda leaf: leaf.std(0, ddof=1) / math.sqrt(count), values),
            jax.tree.map(lambda leaf: xp.full(leaf.shape[1:], count, leaf.dtype), values),
            nonfinite=broken.sum(),
            degrees_of_freedom=count - 1,
        )
