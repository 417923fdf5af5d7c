"""Whether a kernel follows the protocol that `run` and the combinators rely on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.jaxprs import as_text
from mcjax.core.kernel import Kernel, as_kernel
from mcjax.core.pytree import PyTree, last_name, named_leaves
from mcjax.core.random import Key
from mcjax.core.tunable import setting
from mcjax.driver.block import counted
from mcjax.driver.trees import plain
from mcjax.smc.feynman_kac import ParticleKernel
from mcjax.testing.experiment import key_table, position_of
from mcjax.testing.report import NEVER_MOVES, Report

_NUM_CHAINS = 8
_CHANCE = "acceptance_probability"


class _Fault(Exception):
    """A failure after which the later checks cannot run."""


@contextmanager
def _attempt(what: str) -> Iterator[None]:
    try:
        yield
    except _Fault:
        raise
    except Exception as error:
        summary = str(error).partition("\n")[0]
        raise _Fault(f"{what} raised {type(error).__name__}: {summary}") from error


def check_kernel(kernel: Any, position: PyTree, key: Key | int, *, num_steps: int = 20) -> Report:
    """Check the protocol, on a few chains from `position`. It needs no exact draws.

    - `init` and a step work under `jit` and `vmap`, and give the same result with `vmap` as without.
    - They are pure: no hidden state, no randomness but the key's, no host callback, no changed argument.
    - A step keeps the state's structure, shapes and dtypes, and `init` keeps the position.
    - Caches are true: after every step, `refresh` recomputes what the state holds.
    - At any depth of the info, an `acceptance_probability` is a float in [0, 1], shaped like `accepted`.
      That, `num_gradients` and the trouble flags are booleans or counts.
    - The chain moves, and stays finite.

    A filter is never refreshed, and its position is the model's parameters, or None. So it is the filter's
    mean that must move and stay finite, and its caches are its weights' normalisation and effective size.

    >>> import mcjax
    >>> check_kernel(mcjax.RandomWalk(lambda x: -0.5 * x**2, 2.4), 0.0, 0)
    check_kernel passed
    """
    kernel, key = as_kernel(kernel), random.as_key(key)
    num_steps = checks.count("num_steps", num_steps)
    if position is not None or not isinstance(kernel, ParticleKernel):
        position = kernel.cast(position)
    failures: list[str] = []
    notes: list[str] = []
    try:
        _check_traces(kernel, position, key)
        _check_values(kernel, position, key, num_steps, failures, notes)
    except _Fault as fault:
        failures.append(str(fault))
    return Report("check_kernel", tuple(failures), tuple(notes))


def _same_structure(first: PyTree, second: PyTree) -> bool:
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def _describe(tree: PyTree) -> dict[str, str]:
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in named_leaves(tree, "state").items()}


def _check_traces(kernel: Kernel, position: PyTree, key: Key) -> None:
    """What can be seen without compiling."""

    def step(state: Any, key: Key) -> Any:
        before = named_leaves(state)
        result = kernel(state, key)
        after = named_leaves(state)
        if before.keys() != after.keys() or any(before[name] is not after[name] for name in before):
            raise _Fault("A step is not pure: it changes the state that it was given. Return a new one.")
        if type(result) is not tuple or len(result) != 2:
            raise _Fault(f"A step must return a pair (state, info), but returned {type(result).__name__}.")
        return result

    with _attempt("Under jit, init"):
        state = _trace_twice("init", kernel.init, position, key)
    with _attempt("Under jit, a step"):
        stepped, _ = _trace_twice("A step", step, state, key)
    if not hasattr(state, "position") and not _same_structure(state, position):
        raise _Fault("The state has no `position` field. Make it a NamedTuple that has one.")
    before, after = _describe(state), _describe(stepped)
    if changed := [name for name in before | after if before.get(name) != after.get(name)]:
        details = "; ".join(f"{name} from {before.get(name)} to {after.get(name)}" for name in changed)
        raise _Fault(f"A step must keep the state's shapes and dtypes, but changed {details}.")
    if not _same_structure(state, stepped):
        raise _Fault("A step must return a state of the same type and structure as init's.")


def _trace_twice(what: str, function: Any, *arguments: Any) -> Any:
    """The shapes that a function returns. Impurity shows as two traces that differ."""
    (first, shapes), (second, _) = (
        jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*arguments)
        for _ in range(2)
    )
    if "_callback[" in (text := as_text(first)) or "debug_print[" in text:
        raise _Fault(f"{what} is not pure: it calls back to the host. Put what it reports in the info.")
    constants = zip(_on_host(first.consts), _on_host(second.consts), strict=False)
    if text != as_text(second) or any(a.tobytes() != b.tobytes() for a, b in constants):
        raise _Fault(
            f"{what} is not pure: two calls with the same arguments differ. Take all randomness from "
            "the key (not from NumPy), and keep counters in the state."
        )
    return shapes


def _on_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, plain(tree))


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal but for rounding, which is judged against the size of the whole array."""
    if not jnp.issubdtype(first.dtype, jnp.floating):
        return np.array_equal(first, second)
    tolerance = 3 * float(jnp.finfo(first.dtype).eps) ** 0.5
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance * scale, equal_nan=True)


def _own_fields(state: Any) -> dict[str, Any]:
    """A state's leaves, but for the states of a combinator's parts, which may be refreshed late."""

    def is_part(node: Any) -> bool:
        return node is not state and hasattr(node, "position")

    fields = named_leaves(jax.tree.map(lambda n: None if is_part(n) else n, state, is_leaf=is_part), "state")
    logdensity = getattr(state, "logdensity", None)  # it may be a property
    return fields if logdensity is None else fields | {"logdensity": logdensity}


def _is_named_cache(name: str) -> bool:
    return name.partition(".")[0] in ("logdensity", "gradient")


def _spoiled(state: Any) -> Any:
    """The state with NaN for its log density and gradient, which `refresh` must not rely on."""

    def spoil(path: Any, leaf: Any) -> Any:
        return (
            leaf * jnp.nan
            if _is_named_cache(jax.tree_util.keystr(path, simple=True, separator="."))
            else leaf
        )

    return jax.tree.map_with_path(spoil, state)


def _check_values(
    kernel: Kernel, position: PyTree, key: Key, num_steps: int, failures: list[str], notes: list[str]
) -> None:
    is_filter = isinstance(kernel, ParticleKernel)

    def first_step(position: PyTree, words: jax.Array) -> Any:
        return kernel(kernel.init(position, random.as_key(words[-1])), random.as_key(words[0]))[0]

    def step(state: Any, words: jax.Array) -> tuple[Any, Any]:
        step_key, other_key = map(random.as_key, words)
        state, info = kernel(state, step_key)
        if is_filter:
            return state, (state, None, None, _reported(info), kernel.draw(state))
        refreshed = kernel.refresh(_spoiled(state), position_of(state), other_key)
        restarted = kernel.init(position_of(state), other_key)
        return state, (state, refreshed, restarted, _reported(info), position_of(state))

    def chain(position: PyTree, words: jax.Array) -> tuple[Any, Any, Any]:
        start = kernel.init(position, random.as_key(words[-1]))
        steps = jax.lax.scan(step, start, words[:-1].reshape(num_steps, 2, 2))[1]
        return start, kernel.draw(start) if is_filter else position_of(start), steps

    keys = key_table(np.asarray(random.key_words(key)), _NUM_CHAINS, 2 * num_steps + 1)
    with _attempt("Under vmap, the kernel"):
        copies = jax.tree.map(lambda leaf: np.stack([leaf] * _NUM_CHAINS), position)
        starts, origins, steps = _on_host(compiled(jax.vmap(chain), copies, keys))
    states, refreshed, restarted, reported, places = steps
    with _attempt("Under jit, the kernel"):
        alone = _on_host(compiled(first_step, position, keys[0]))

    if not np.all(np.isfinite(_own_fields(starts).get("logdensity", 0))):
        raise _Fault("The log density is not finite at position. Give a point inside the support.")
    given, begun, origins, visited = map(jax.tree.leaves, (position, position_of(starts), origins, places))
    same_shapes = [np.shape(leaf) for leaf in given] == [leaf.shape[1:] for leaf in begun]
    if same_shapes and not all(_agree(b[0], np.asarray(a)) for a, b in zip(given, begun, strict=True)):
        raise _Fault("init must keep the position that it was given, but moved it.")
    if not all(np.isfinite(leaf).all() for leaf in visited):
        if is_filter:
            raise _Fault("The filter's mean became NaN or infinite. Check the model's draws and densities.")
        raise _Fault("The position became NaN or infinite. Reject such proposals, and flag them in the info.")
    if all(np.all(later == first[:, None]) for first, later in zip(origins, visited, strict=True)):
        failures.append(NEVER_MOVES)
    elif all(np.all(leaf == leaf[:1]) for leaf in visited):
        notes.append("Every key gave the same chain. That suits an optimiser, but not a sampler.")

    batched = named_leaves(states, "state")
    for name, leaf in named_leaves(alone, "state").items():
        if not _agree(batched[name][0].copy(), np.concatenate([leaf[None], batched[name][0, 1:]])):
            failures.append(f"{name} differs under vmap from the same step taken alone.")
    if is_filter:
        failures += _stale_weights(states)
    else:
        failures += _stale_caches(*map(_own_fields, (starts, states, refreshed, restarted)))
    failures += _misreported(reported)


def _reported(info: Any) -> dict[str, Any]:
    """The entries that the driver adds up, and those that warm-up steers by, which may be a property."""
    leaves = named_leaves({"info": info})
    if (chance := setting(info, _CHANCE)) is not None:
        leaves[f"info.{_CHANCE}"] = chance
    names = counted({"info": info})
    return {name: leaf for name, leaf in leaves.items() if name in names or last_name(name) == _CHANCE}


def _misreported(reported: dict[str, np.ndarray]) -> list[str]:
    """The arrays are (chain, step, ...)."""
    failures = []
    for name, array in reported.items():
        values = array.astype(float)
        if last_name(name) != _CHANCE:
            if (wrong := ~np.isfinite(values) | (values < 0) | (values != values.round())).any():
                failures.append(f"{name} must be a boolean or a count, but was {values[wrong][0]:.3g}.")
            continue
        try:
            chex.assert_type(array, float)
            chex.assert_equal_shape([array, reported.get(name.removesuffix(_CHANCE) + "accepted", array)])
        except AssertionError:
            failures.append(
                f"{name} must be floating, with the shape of `accepted`, but is "
                f"{array.dtype}{list(array.shape[2:])}. Check the order of the info's fields."
            )
            continue
        most = 1 + float(jnp.finfo(array.dtype).eps) ** 0.5  # a mean of chances may round up
        if (wrong := ~((values >= 0) & (values <= most))).any():
            failures.append(
                f"{name} must lie in [0, 1], but was {values[wrong][0]:.3g}. Report min(1, exp(log_ratio)), "
                "and 0 where that is NaN, as mcjax.parts.accept does."
            )
    return failures


def _stale_weights(states: Any) -> list[str]:
    alive = states.log_evidence > -np.inf
    weights, sizes = np.exp(states.log_weights[alive]), states.effective_size[alive]
    if not _agree(np.ones_like(sizes), weights.sum(-1)):
        return ["log_weights must be normalised after a step, but their exponentials do not sum to 1."]
    if not _agree(sizes, 1 / (weights**2).sum(-1)):
        return ["effective_size is stale: after a step it must be 1 / Σ W² of the weights."]
    return []


def _stale_caches(starts: Any, states: Any, refreshed: Any, restarted: Any) -> list[str]:
    """A cache is a field that `init` computes from the position alone."""
    failures = []
    for name, held in states.items():
        ignores_key = np.all(starts[name] == starts[name][:1])
        follows_position = np.any(restarted[name] != starts[name][:, None])
        if not (_is_named_cache(name) or (ignores_key and follows_position)) or _agree(held, refreshed[name]):
            continue
        if np.isnan(refreshed[name]).all():
            failures.append(f"refresh must recompute {name}, but relied on its old value.")
        else:
            error = np.nanmax(np.abs(held.astype(float) - refreshed[name]))
            failures.append(
                f"{name} is stale: after a step it is up to {error:.3g} from what refresh (or init) "
                "gives. Recompute it whenever the position moves; if it is no cache, keep it in refresh."
            )
    return failures
