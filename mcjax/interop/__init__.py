"""Adapters for other JAX libraries. Each imports its library only when it is used."""

from mcjax.interop.blackjax_kernel import BlackJAX
from mcjax.interop.numpyro_model import NumPyroModel

__all__ = ["BlackJAX", "NumPyroModel"]
