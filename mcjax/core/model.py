"""What `to_arviz` may ask of a density that is a whole model."""

from typing import Any

import jax

from mcjax.core.random import Key

Sites = dict[str, Any]
"""Arrays by the names of a model's variables. A draw is one on the natural scale."""


class Model:
    """A log density over unconstrained coordinates that knows its natural scale, and its observations."""

    def constrain(self, position: Sites) -> Sites:
        raise NotImplementedError

    def _latent(self, draws: Sites) -> Sites:
        """Those entries that the methods below read. It raises a ValueError if one is missing."""
        raise NotImplementedError

    def _names(self) -> set[str]:
        """Of all the variables in a draw."""
        raise NotImplementedError

    def _on_natural_scale(self, draw: Sites) -> jax.Array:
        """The log density on the natural scale, without the Jacobian."""
        raise NotImplementedError

    def _log_likelihood(self, draw: Sites) -> Sites:
        """Each observation's."""
        raise NotImplementedError

    def _simulate(self, draw: Sites, key: Key) -> Sites:
        """A replicate of the observations. It raises NotImplementedError if they cannot be drawn."""
        raise NotImplementedError

    def _data(self, draw: Sites) -> tuple[Sites, Sites]:
        """The observations, and any other data that have names."""
        raise NotImplementedError

    def _axes(self) -> tuple[dict[str, Any], dict[str, list[str]]]:
        """ArviZ's `coords` and `dims`."""
        return {}, {}
