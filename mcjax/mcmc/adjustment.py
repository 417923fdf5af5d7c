"""Results that were pickled with release 0.1.0 look for these classes here."""

from mcjax.core.accept import MALAInfo, ULAInfo

__all__ = ["MALAInfo", "ULAInfo"]
