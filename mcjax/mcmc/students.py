"""A mixture of Student's t laws and its M step, for proposals. `xp` is NumPy or `jax.numpy`."""

import math
from typing import Any, NamedTuple

_FARTHEST = 100  # in standard scores: a point beyond it would swamp a covariance


class Students(NamedTuple):
    """Component k is means[k] + factors[k] z, for a standard t vector z."""

    weights: Any
    means: Any
    factors: Any
    """Lower triangular."""
    inverse_factors: Any

    def whitened(self, rows: Any) -> Any:
        """Each row's z in each component, as (component, row, d)."""
        return (rows - self.means[:, None]) @ self.inverse_factors.swapaxes(1, 2)

    def log_terms(self, xp: Any, whitened: Any, degrees: int) -> Any:
        """The log of weight × density, as (component, row)."""
        dimension = whitened.shape[2]
        power = (degrees + dimension) / 2
        constant = math.lgamma(power) - math.lgamma(degrees / 2) - dimension / 2 * math.log(degrees * math.pi)
        heights = xp.log(self.weights) + xp.log(xp.diagonal(self.inverse_factors, 0, 1, 2)).sum(1) + constant
        return heights[:, None] - power * xp.log1p(xp.einsum("kij,kij->ki", whitened, whitened) / degrees)

    def refitted(self, xp: Any, rows: Any, shares: Any, doubt: Any, widening: float = 1.0) -> "Students":
        """A component for each row of `shares`, which weighs the points. Its weight is their sum.

        This mixture has as many components, or one for all. The sums are taken in its coordinates, where no
        spread of scales can spoil the factorisation, and each covariance leans on its own by `doubt`.
        """
        whitened = self.whitened(rows)
        whitened = xp.where(xp.isfinite(whitened), whitened, 0).clip(-_FARTHEST, _FARTHEST)
        totals, doubt = shares.sum(1) + 1e-3, doubt[:, None, None]
        means = shares[:, None] @ whitened / totals[:, None, None]
        deviations = whitened - means
        covariances = (shares[:, :, None] * deviations).swapaxes(1, 2) @ deviations / totals[:, None, None]
        identity = xp.eye(rows.shape[1], dtype=covariances.dtype)
        changes = xp.linalg.cholesky((1 - doubt) * widening * covariances + doubt * identity)
        return Students(
            totals,
            self.means + (means @ self.factors.swapaxes(1, 2))[:, 0],
            self.factors @ changes,
            xp.tril(xp.linalg.inv(changes)) @ self.inverse_factors,
        )
