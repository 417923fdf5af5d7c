"""What the targets with exact answers have in common."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from mcjax.core.random import Key


class Target:
    """A density with exact draws and moments. It also serves wherever a distribution is asked for.

    Attributes:
        shape: of a position.
        mean, covariance: exact, or by quadrature. A scalar target's covariance is its variance.
        log_evidence: log ∫ exp(logdensity).
    """

    if TYPE_CHECKING:  # each is a field in one target and a property in another

        def __getattr__(self, name: str) -> Any: ...

    def logdensity(self, position: Any) -> jax.Array:
        """The log density, up to the constant `log_evidence`."""
        raise NotImplementedError

    def sample(self, key: Key | int) -> jax.Array:
        """One exact draw."""
        raise NotImplementedError

    def log_prob(self, position: Any) -> jax.Array:
        """The normalised log density."""
        value = self.logdensity(position)
        return value - jnp.asarray(self.log_evidence, value.dtype)

    def _point(self, position: Any) -> jax.Array:
        x = jnp.asarray(position)
        if x.shape != self.shape:
            raise ValueError(
                f"{type(self).__name__} takes a position of shape {self.shape}, but got {x.shape}."
            )
        return x.astype(jnp.result_type(x, float))
