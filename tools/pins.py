"""`python -m tools.pins` adds new public names to tests/public_api.json. It refuses to record a break."""

import inspect
import json
import sys
from pathlib import Path

from tools import surface

PINS = Path(__file__).parents[1] / "tests" / "public_api.json"
Entry = list[str] | None
"""A callable's parameters as Python writes them, with "/" and "*"; None for anything else."""


def entry(signature: inspect.Signature | None) -> Entry:
    if signature is None:
        return None
    parameters, words = list(signature.parameters.values()), []
    for before, parameter in zip([None, *parameters], parameters, strict=False):
        if parameter.kind is parameter.KEYWORD_ONLY and (
            not before or before.kind < parameter.VAR_POSITIONAL
        ):
            words.append("*")
        words.append(str(parameter))
    if count := sum(parameter.kind is parameter.POSITIONAL_ONLY for parameter in parameters):
        words.insert(count, "/")
    return words


def current() -> dict[str, Entry]:
    entries = {}
    for module in surface.MODULES:
        for name, value in surface.exports(module).items():
            path = f"{module}.{name}"
            entries[path] = entry(surface.signature(value))
            for cls in value.__mro__ if inspect.isclass(value) else ():
                if surface.is_exported(cls) and cls is not value:
                    entries[f"{path} extends {cls.__name__}"] = None
            if inspect.isclass(value):
                entries |= {f"{path}.{field}": None for field in surface.fields(value)}
                entries |= {f"{path}.{n}": entry(m.signature) for n, m in surface.members(value).items()}
    return entries


def _split(words: list[str]) -> tuple[list[str], set[str]]:
    """The parameters whose order matters, and the rest."""
    end = next((i for i, word in enumerate(words) if word.startswith("*")), len(words))
    return words[:end], set(words[end:]) - {"*"}


def keeps(old: Entry, new: Entry) -> bool:
    """Whether every call that suits `old` means the same under `new`."""
    if old is None or new is None:
        return old is None and new is None
    (ordered, named), (new_ordered, new_named) = _split(old), _split(new)
    added = {*new_ordered[len(ordered) :], *new_named}
    absorbs_arguments = any(word.startswith("*") and not word.startswith("**") for word in named)
    return (
        new_ordered[: len(ordered)] == ordered
        and not (absorbs_arguments and new_ordered != ordered)
        and named <= added
        and all("=" in word or word.startswith("*") for word in added - named)
    )


def breaks(pinned: dict[str, Entry], now: dict[str, Entry]) -> list[str]:
    pins = [(key.rstrip("+"), old) for key, old in pinned.items()]
    return [
        f"{name} was {old}, and is {now[name]}" if name in now else f"{name} is gone"
        for name, old in pins
        if name not in now or not keeps(old, now[name])
    ]


def extended(pinned: dict[str, Entry], now: dict[str, Entry]) -> dict[str, Entry]:
    """No pin is ever edited. A signature that has grown is pinned again, under its name and a "+"."""
    pins = dict(pinned)
    for name, words in now.items():
        key = name
        while key in pins and pins[key] != words:
            key += "+"
        pins[key] = words
    return {key: words for key, words in pins.items() if key not in pinned} | pinned


def pinned() -> dict[str, Entry]:
    return json.loads(PINS.read_text())


if __name__ == "__main__":
    now = current()
    if found := breaks(pinned(), now):
        sys.exit("\n".join(["These changes would break users' programs:", *found]))
    lines = [f"{json.dumps(name)}: {json.dumps(words)}" for name, words in extended(pinned(), now).items()]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
