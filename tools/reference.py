"""`python -m tools.reference` writes docs/api.md and docs/api/ from the docstrings."""

import importlib
import inspect
import re
from pathlib import Path

from tools import surface

DOCS = Path(__file__).parents[1] / "docs"
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n")
_INDEX = """# API reference

`make reference` makes these pages from the docstrings, whose examples run in the tests. The examples take
`jax`, `jax.numpy as jnp`, `numpy as np` and the page's names as imported.

The names here are the public ones, and later releases keep them working. Modules below these, such as
`mcjax.core`, are internal. Read a result by its attributes and not by unpacking, since it may gain more.

| Module | Holds |
|---|---|
"""


def _paragraph(text: str) -> str:
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if section := _SECTION.match(text):
        items = re.split(r"\n(?=\S)", inspect.cleandoc("\n" + text[section.end() :]))
        lines = [re.sub(r"^([\w, *]+): ", r"`\1`: ", " ".join(item.split())) for item in items]
        if section[1] == "Returns":
            return "Returns: " + " ".join(lines)
        return f"{section[1]}:\n\n" + "\n".join(f"- {line}" for line in lines)
    return text


def markdown(docstring: str) -> str:
    return "\n\n".join(map(_paragraph, docstring.split("\n\n")))


def _entry(module: str, name: str, value: object) -> list[str]:
    parts = [f"## {name}"]
    if isinstance(value, tuple):
        return [*parts, f"`{name} = {value!r}`"]
    if surface.is_alias(value):
        return [*parts, "A type, for annotations."]
    if module == "mcjax.parts":
        for home in set(surface.MODULES) - {module}:
            if surface.exports(home).get(name) is value:
                return [*parts, f"The same as [`{home}.{name}`]({home}.md#{name.lower()})."]
    if (signature := surface.signature(value)) is not None:
        parts.append(f"`{name}{signature}`")
    parts.append(markdown(inspect.cleandoc(value.__doc__)))
    if not inspect.isclass(value):
        return parts
    facts = [f"Extends `{base.__name__}`." for base in value.__mro__[1:] if surface.is_exported(base)][:1]
    if surface.is_result(value) and (fields := surface.fields(value)):
        facts.append("Fields: " + ", ".join(f"`{field}`" for field in fields) + ".")
    if facts:
        parts.append(" ".join(facts))
    for label, member in surface.members(value).items():
        heading = f"**`.{label}{member.signature or ''}`**"
        parts.append(f"{heading} {markdown(member.doc)}".rstrip())
    return parts


def pages() -> dict[Path, str]:
    made, rows = {}, []
    for module in surface.MODULES:
        about = inspect.cleandoc(importlib.import_module(module).__doc__)
        exports = surface.exports(module)
        contents = " · ".join(f"[{name}](#{name.lower()})" for name in exports)
        entries = [part for name, value in exports.items() for part in _entry(module, name, value)]
        made[DOCS / "api" / f"{module}.md"] = (
            "\n\n".join([f"# {module}", markdown(about), contents, *entries]) + "\n"
        )
        rows.append(f"| [`{module}`](api/{module}.md) | {about.splitlines()[0]} |\n")
    return made | {DOCS / "api.md": _INDEX + "".join(rows)}


if __name__ == "__main__":
    (DOCS / "api").mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
