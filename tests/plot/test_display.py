"""Every public result shows itself briefly, and as escaped HTML."""

import dataclasses
import importlib
import inspect
import typing

import numpy as np
import pytest

import mcjax
from mcjax.driver.scan import Trace
from mcjax.scaling import Curve, Scaling

HOSTILE = "<b>$x$"
LARGE = {HOSTILE: np.ones((4, 200))}


def field_names(cls):
    return getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]


def classes_in(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("mcjax."):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def public_results():
    """What public functions return, and the results inside those. Kernels are no results."""
    modules = [mcjax, mcjax.adaptation, mcjax.diagnostics]
    modules += [importlib.import_module(f"mcjax.{name}") for name in mcjax._FAMILIES]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    queue = [item.__annotations__.get("return") for item in public if inspect.isfunction(item)]
    queue.append(Trace)  # `scan` may return any record, so its annotation cannot tell.
    found = set()
    while queue:
        for cls in set(classes_in(queue.pop())) - found:
            if not issubclass(cls, mcjax.Kernel):
                found.add(cls)
                queue.extend(hint for name, hint in inspect.get_annotations(cls).items() if name[0] != "_")
    return sorted(found, key=lambda cls: cls.__name__)


def filled(cls, value, **fields):
    """An instance whose other fields all hold `value`, made without its checks."""
    fields = dict.fromkeys(field_names(cls), value) | fields
    if issubclass(cls, tuple):
        return cls(**fields)
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def example(cls):
    if cls is mcjax.Result:
        return filled(cls, None, draws=LARGE, num_chains=4, num_draws=200, interrupted=False, counts={})
    if cls is mcjax.diagnostics.Summary:
        return cls([HOSTILE] * 5000, {"mean": np.ones(5000)})
    if cls is mcjax.testing.Report:
        return cls("check", failures=(HOSTILE,))
    if cls is Scaling:
        curve = filled(Curve, np.ones(3, int), fitted=np.zeros(3, bool))
        return Scaling(np.array([2, 4, 8]), {HOSTILE: curve})
    return filled(cls, LARGE)


def test_the_search_finds_results_of_every_depth():
    assert {"Result", "Estimate", "Report", "History", "Curve"} <= {cls.__name__ for cls in public_results()}


@pytest.mark.parametrize("cls", public_results(), ids=lambda cls: cls.__name__)
def test_a_result_has_a_compact_repr_and_escaped_html(cls):
    result = example(cls)
    text, page = repr(result), result._repr_html_()
    assert HOSTILE in text and "array(" not in text and len(text) < 1500 and text.count("\n") < 40
    assert "&lt;b&gt;$x$" in page and "<b>" not in page and "mathjax_ignore" in page
