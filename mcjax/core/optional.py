"""Packages that only some features need."""

import importlib
from types import ModuleType


def require(package: str, feature: str = "This feature") -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        distribution = package.partition(".")[0]
        if (error.name or "").partition(".")[0] != distribution:
            raise  # The package is there, but something that it imports is not.
        raise ModuleNotFoundError(
            f"{feature} needs {distribution}. Install it with: pip install {distribution}", name=distribution
        ) from error
