"""Results that were pickled with release 0.1.0 look for this class here."""

from mcjax.mcmc.integrators import GaussianFlow

__all__ = ["GaussianFlow"]
