from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

from mcjax import Block, Cycle, Estimate, RandomWalk, pytree_dataclass
from mcjax.core.display import describe, displayed


@displayed
class Outcome(NamedTuple):
    value: Any


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.float32(0.1), "0.1"),
        (2.0, "2.0"),
        (np.array(True), "True"),
        (np.array([1, 2]), "[1, 2]"),
        (np.array([np.nan, -np.inf]), "[nan, -inf]"),
        (np.zeros((2, 500), np.int8), "int8[2,500]"),
        (list(range(5000)), "[0, 1, 2, 3, ... 5,000 in all]"),
        ({"a": {"b": {"c": 1}}}, "{'a': {'b': {... 1 in all}}}"),
        (Outcome(None), "Outcome(value=None)"),
        (len, "<len>"),
    ],
)
def test_values_are_described_briefly(value, text):
    assert describe(value) == text


def test_tracers_and_keys_show_their_types():
    seen = []
    jax.eval_shape(lambda x: seen.append(repr(Outcome(x))), np.float32(1))
    assert seen == ["Outcome(value=float32[])"]
    assert describe(jax.random.key(0)) == "key<fry>[]"


def test_html_is_escaped():
    page = Outcome({"<b>$x$": 1})._repr_html_()
    assert "&lt;b&gt;$x$" in page and "<b>" not in page and "mathjax_ignore" in page


def test_subclasses_inherit_the_display():
    @pytree_dataclass
    class Richer(Estimate):
        draws: Any

    result = Richer(1.0, 0.1, 100.0, np.zeros(900))
    assert "draws=float64[900]" in repr(result) and "float64[900]" in result._repr_html_()


def test_a_kernel_shows_its_tuning_but_not_its_data():
    def joint(data, position):
        return 0.0

    walk = RandomWalk(jax.tree_util.Partial(joint, np.ones((40, 5))), np.float32(0.25))
    text = repr(Cycle(Block(walk, "a"), Block(walk, "b")))
    assert text.count("logdensity=Partial(<joint>, float64[40,5]), scale=0.25") == 2 and len(text) < 500
