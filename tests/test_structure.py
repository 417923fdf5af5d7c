"""The public surface only grows, all of it is documented, and folders import one way."""

import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import pytest

import mcjax
from tools import pins, surface

ROOT = Path(__file__).parents[1]


def test_no_public_name_or_signature_has_changed():
    assert "mcjax.run" in pins.pinned()
    assert pins.breaks(pins.pinned(), pins.current()) == []


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (["x", "n=1", "*", "a=2"], True),
        (["x", "n=1", "*", "b=3", "a=2"], True),
        (["x", "n=1", "m=0", "a=2"], True),
        (["x", "n=1"], False),
        (["y", "n=1", "*", "a=2"], False),
        (["x", "n=2", "*", "a=2"], False),
        (["x", "n=1", "*", "a=3"], False),
        (["x", "*", "n=1", "a=2"], False),
        (["x", "m=0", "n=1", "*", "a=2"], False),
        (["x", "n=1", "*", "a=2", "b"], False),
        (["x", "/", "n=1", "*", "a=2"], False),
        (None, False),
    ],
)
def test_the_pins_allow_additions_alone(new, is_kept):
    old = pins.entry(surface.signature(lambda x, n=1, *, a=2: None))
    assert (pins.breaks({"f": old}, {"f": new, "g": []}) == []) == is_kept
    assert pins.breaks({"f": old}, {"g": new}) == ["f is gone"]


def test_a_new_option_is_pinned_beside_the_old_signature():
    old, new = {"f": ["x"]}, {"f": ["x", "a=1"], "g": None}
    both = pins.extended(old, new)
    assert both == {"f": ["x"], "f+": ["x", "a=1"], "g": None} == pins.extended(both, new)
    assert pins.breaks(both, new) == [] and len(pins.breaks(both, old | {"g": None})) == 1


@pytest.mark.parametrize("module", surface.MODULES)
def test_every_public_name_has_a_docstring_of_its_own(module):
    """The API reference is made of them. A dataclass or a named tuple without one gets its signature."""
    values = surface.exports(module) | {module: importlib.import_module(module)}
    for name, value in values.items():
        if not isinstance(value, tuple) and not surface.is_alias(value):
            assert value.__doc__ and not value.__doc__.startswith(f"{name}("), name
        if inspect.isclass(value):
            assert [label for label, member in surface.members(value).items() if not member.doc] == [], name


def imported_names(path):
    """Each import's dotted name, those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        assert not any(name.startswith("jax._src") for name in names), f"{path} uses JAX's internals"
        yield from (name for name in names if name.split(".")[0] == "mcjax")


def imported_folders(path):
    return ((name + ".").split(".")[1] for name in imported_names(path))


def test_no_modules_import_each_other_even_by_way_of_others():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "mcjax").rglob("*.py")
    }
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imported_names(path)}
        for module, path in files.items()
    }
    assert "mcjax.driver.conversion" in graph["mcjax.driver.result"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which lists the modules


def test_the_kernels_are_made_of_public_parts_alone():
    """So a user can copy any of them. Kernels of one family may share code with each other.

    `PseudoMarginal` is left out: it wraps a kernel, and reads its estimator's trace as the combinators do.
    So is adjustment.py, which holds no kernel.
    """
    left_out = ROOT / "mcjax/mcmc/pseudo_marginal.py", ROOT / "mcjax/mcmc/adjustment.py"
    public = {"mcjax.parts", "mcjax.random", *(f"mcjax.parts.{name}" for name in mcjax.parts.__all__)}
    for path in set((ROOT / "mcjax" / "mcmc").glob("*.py")) - set(left_out):
        assert {name for name in imported_names(path) if not name.startswith("mcjax.mcmc.")} <= public, path
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("parts", "random"):
                assert node.attr in getattr(mcjax, node.value.id).__all__, (path, node.attr)


def test_the_manual_lists_every_part():
    manual = (ROOT / "docs" / "writing-a-kernel.md").read_text("utf-8")
    assert [name for name in mcjax.parts.__all__ if not re.search(rf"`{name}[`(]", manual)] == []


def test_a_folder_imports_only_those_above_it_in_the_architecture_page():
    rows = re.findall(
        r"^\| `(\w+)/` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE
    )
    files = list((ROOT / "mcjax").glob("*/*.py"))
    assert set(rows) == {path.parent.name for path in files}
    for path in files:
        allowed = rows[: rows.index(path.parent.name) + 1]
        allowed += ["random"] * (path.parent.name != "core")  # mcjax/random.py, which imports core/ alone
        assert set(imported_folders(path)) <= set(allowed), path
