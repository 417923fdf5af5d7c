"""How results show themselves: in a few lines at a prompt, and as a table in a notebook."""

import dataclasses
import functools
import html
import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# These classes stop notebooks from reading dollar signs in names as mathematics.
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'
_MAX_ENTRIES = 4  # of a vector or a container
_MAX_DEPTH = 2
_MAX_TEXT = 200
_LINE = 110


def displayed(cls: type[T]) -> type[T]:
    """Give a NamedTuple or a dataclass a compact `repr` and an HTML table. Put it above other decorators.

    Both list the public fields, or the attributes that the class names in `_displayed`: a tuple, or
    in a NamedTuple a property. Subclasses made with `pytree_dataclass` inherit them.

    >>> from typing import NamedTuple
    >>> @displayed
    ... class Fit(NamedTuple):
    ...     loss: float
    ...     draws: dict
    >>> Fit(1 / 3, {"mu": np.zeros((4, 1000))})
    Fit(loss=0.333333, draws={'mu': float64[4,1000]})
    """
    cls.__repr__ = _as_text  # type: ignore[method-assign, assignment]
    cls._repr_html_ = _as_html  # type: ignore[attr-defined]
    return cls


def describe(value: Any, depth: int = 0) -> str:
    """Any value in a few words. Only scalars and very short vectors show their numbers."""
    if isinstance(value, str):
        return repr(value if len(value) <= _MAX_TEXT else value[:_MAX_TEXT] + "...")
    if value is None or isinstance(value, bool | numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        text = f"{float(value):.6g}"
        return text + ".0" * text.lstrip("-").isdigit()
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return _describe_array(value)
    if _is_record(value):
        inside = ", ".join(f"{name}={text}" for name, text in _fields(value, depth + 1)) if not depth else ""
        return f"{type(value).__name__}({inside if 0 < len(inside) <= _LINE else '...'})"
    if isinstance(value, Mapping | list | tuple):
        return _describe_container(value, depth)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def as_call(node: Any) -> str:
    """A dataclass's `repr` with every setting at any depth, but only the shapes of its data."""

    def show(value: Any) -> str:
        if isinstance(value, functools.partial):
            keywords = [f"{name}={describe(item)}" for name, item in value.keywords.items()]
            arguments = [show(value.func), *map(describe, value.args), *keywords]
            return f"{type(value).__name__}({', '.join(arguments)})"
        if type(value) is tuple:
            return f"({', '.join(map(show, value))}{',' * (len(value) == 1)})"
        is_data = isinstance(value, jax.Array | np.ndarray | np.generic)
        return describe(value) if is_data or inspect.isfunction(value) else repr(value)

    shown = [f"{f.name}={show(getattr(node, f.name))}" for f in dataclasses.fields(node) if f.repr]
    return f"{type(node).__name__}({', '.join(shown)})"


def printable(name: str) -> str:
    """A name on one line, with any control characters spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def html_table(rows: Sequence[Sequence[str]], headings: Sequence[str] = (), caption: str = "") -> str:
    """A table of plain text, in which each row starts with its name."""

    def tagged(tag: str, cells: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

    top = tagged("caption", [caption]) if caption else ""
    head = f"<thead><tr>{tagged('th', headings)}</tr></thead>" if headings else ""
    body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
    return f"<table {_PLAIN}>{top}{head}<tbody>{body}</tbody></table>"


def html_text(text: str) -> str:
    """Plain text for a notebook, for a class that writes its own `repr`."""
    return f"<pre {_PLAIN}>{html.escape(text)}</pre>"


def _as_text(self: Any) -> str:
    name, entries = type(self).__name__, [f"{name}={text}" for name, text in _fields(self)]
    line = f"{name}({', '.join(entries)})"
    return line if len(line) <= _LINE else "\n".join([f"{name}(", *(f"    {e}," for e in entries), ")"])


def _as_html(self: Any) -> str:
    return html_table(_fields(self), caption=type(self).__name__)


def _is_record(value: Any) -> bool:
    return not isinstance(value, type) and (dataclasses.is_dataclass(value) or hasattr(value, "_fields"))


def _fields(record: Any, depth: int = 0) -> list[tuple[str, str]]:
    names = record._fields if hasattr(record, "_fields") else [f.name for f in dataclasses.fields(record)]
    names = getattr(record, "_displayed", names)
    return [(name, describe(getattr(record, name), depth)) for name in names if not name.startswith("_")]


def _describe_array(array: Any) -> str:
    shape = tuple(array.shape)
    is_short = len(shape) <= 1 and sum(shape) <= _MAX_ENTRIES
    if isinstance(array, jax.Array):
        is_short = is_short and not isinstance(array, jax.core.Tracer) and not array.is_deleted()
    if is_short and isinstance(array, jax.Array | np.ndarray | np.generic) and _is_real(array.dtype):
        return describe(np.asarray(array).tolist())
    return f"{array.dtype}[{','.join(map(str, shape))}]"


def _is_real(dtype: Any) -> bool:
    return any(jax.dtypes.issubdtype(dtype, kind) for kind in (np.bool_, np.integer, np.floating))


def _describe_container(value: Any, depth: int) -> str:
    shown = list(value)[: _MAX_ENTRIES if depth < _MAX_DEPTH else 0]
    if isinstance(value, Mapping):
        ends, entries = "{}", [f"{describe(key)}: {describe(value[key], depth + 1)}" for key in shown]
    else:
        ends, entries = "[]" if isinstance(value, list) else "()", [describe(x, depth + 1) for x in shown]
    if len(value) > len(shown):
        entries.append(f"... {len(value):,} in all")
    return ends[0] + ", ".join(entries) + ends[1]
