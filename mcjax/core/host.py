"""Densities that run outside JAX, and the way back for their exceptions.

An exception in a callback stops the compiled program, but only its text comes out. So the callback keeps the
exception here and raises a ticket, which the caller of the program redeems.
"""

import collections
import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from typing import Any

import jax

from mcjax.core.pytree import PyTree, Static, freeze

_numbers = itertools.count()
_kept: collections.deque[tuple[int, BaseException]] = collections.deque(maxlen=16)  # probes redeem none


class HostDensity:
    """A log density that JAX calls back to. Its cost cannot be counted, and is taken to be high."""


def is_host_density(tree: PyTree) -> bool:
    """Whether it is one, or holds one."""
    nodes = jax.tree.leaves(freeze(tree), is_leaf=lambda node: isinstance(node, Static))
    return any(isinstance(node, Static) and isinstance(node.value, HostDensity) for node in nodes)


class _Ticket(RuntimeError):
    pass


def _is_news(record: Any) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _Ticket))


@contextlib.contextmanager
def relaying() -> Iterator[None]:
    """Around the body of a callback."""
    try:
        yield
    except BaseException as error:
        _kept.append((number := next(_numbers), error))
        logging.getLogger("jax._src.callback").addFilter(_is_news)  # or JAX would print it as well
        raise _Ticket(f"{type(error).__name__}: {error} (mcjax's exception {number})") from error


@contextlib.contextmanager
def relayed() -> Iterator[None]:
    """Around a call that runs programs with such callbacks."""
    try:
        yield
        return
    except (RuntimeError, ValueError) as error:
        tickets = re.findall(r"\(mcjax's exception (\d+)\)", str(error))
        entry = next((entry for entry in list(_kept) if [str(entry[0])] == tickets[-1:]), None)
        if entry is None:
            if re.search(r"callback(?s:.*)\nKeyboardInterrupt", str(error)):  # it struck in JAX's own part
                raise KeyboardInterrupt from None
            raise
        _kept.remove(entry)
    raise entry[1]
