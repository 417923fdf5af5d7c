"""The public surface: every name in a public module's `__all__`, with its members and parameters."""

import dataclasses
import functools
import importlib
import inspect
import typing
from typing import Any, NamedTuple

import mcjax

_EAGER = [name for name in mcjax.__all__ if inspect.ismodule(getattr(mcjax, name))]
MODULES = ("mcjax", *sorted(f"mcjax.{name}" for name in (*_EAGER, *mcjax._FAMILIES)))


class Member(NamedTuple):
    signature: inspect.Signature | None  # None for an attribute
    doc: str


@functools.cache
def exports(module: str) -> dict[str, Any]:
    imported = importlib.import_module(module)
    values = {name: getattr(imported, name) for name in sorted(imported.__all__, key=str.lower)}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def is_exported(value: Any) -> bool:
    return any(value is other for module in MODULES for other in exports(module).values())


def fields(cls: type) -> list[str]:
    names = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return [name for name in getattr(cls, "_fields", names) if not name.startswith("_")]


def is_alias(value: Any) -> bool:
    """Whether it is a name for a type, such as `Callable[[PyTree], Any]`."""
    return typing.get_origin(value) is not None


def is_result(value: Any) -> bool:
    """Whether mcjax makes it and users only read it, so that its constructor is not public."""
    return inspect.isclass(value) and hasattr(value, "_repr_html_")


class _Shown(str):
    __repr__ = str.__str__


def _default(owner: Any, parameter: inspect.Parameter) -> Any:
    default = parameter.default
    if repr(default) == "<factory>":
        default = owner.__dataclass_fields__[parameter.name].default_factory()
    if inspect.isfunction(default):
        return _Shown(default.__name__.lstrip("_"))
    return default if default is parameter.empty else _Shown(repr(default))


def signature(value: Any, *, bound: bool = False) -> inspect.Signature | None:
    """Without annotations and private parameters, and with each default as text."""
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if isinstance(value, tuple) or is_alias(value) or is_result(value) or is_error:
        return None
    parameters = list(inspect.signature(value).parameters.values())[bound:]
    if any(
        parameter.name.startswith("_") and parameter.default is parameter.empty for parameter in parameters
    ):
        return None  # users get it from a function
    return inspect.Signature(
        [
            parameter.replace(annotation=parameter.empty, default=_default(value, parameter))
            for parameter in parameters
            if not parameter.name.startswith("_")
        ]
    )


def members(cls: type) -> dict[str, Member]:
    """A class's methods and properties, but for those that a public base class describes."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("mcjax")]
    inherited = {name for base in bases[1:] if is_exported(base) for name in dir(base)}
    found = {}
    for base in reversed(bases):
        for name, value in vars(base).items():
            if name.startswith("_") or name in inherited or name in fields(cls):
                continue
            if isinstance(value, property | functools.cached_property):
                found[name] = Member(None, inspect.getdoc(getattr(cls, name)) or "")
            elif inspect.isroutine(value):
                method = getattr(cls, name)
                bound = inspect.isfunction(value)
                found[name] = Member(signature(method, bound=bound), inspect.getdoc(method) or "")
    return found
