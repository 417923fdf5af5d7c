"""Many short, independent chains from exact draws, measured at a few times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import reusable
from mcjax.core.pytree import PyTree, named_leaves, size
from mcjax.core.random import Key
from mcjax.testing.features import Ranks, spaced
from mcjax.testing.report import NEVER_MOVES

_BATCH = 2000  # chains in memory at once. The first batch fixes the features and is not tested.
_MAX_COORDINATES = 48


class Experiment(NamedTuple):
    start: Callable[[Key, Key], Any]
    step: Callable[[Any, Key], Any]
    draw: Callable[[Any], PyTree]
    extras: Callable[[Any], dict[str, Any]]
    """More quantities to watch, by name."""
    moving: Callable[[PyTree], PyTree] = lambda draw: draw
    """The part of a draw that the kernel is there to move."""


class Outcome(NamedTuple):
    ranks: Ranks | None
    """None if there are failures: there is then nothing to test."""
    ranked: list[np.ndarray]
    """For each time, (quantity, chain)."""
    failures: tuple[str, ...]
    notes: tuple[str, ...]


def position_of(state: Any) -> PyTree:
    return getattr(state, "position", state)


def _coordinates(tree: PyTree, root: str) -> dict[str, jax.Array]:
    """Some entries of each leaf, by name."""
    leaves = named_leaves(tree, root)
    entries = {}
    for name, leaf in leaves.items():
        leaf = jnp.asarray(leaf)
        for flat in spaced(leaf.size, max(_MAX_COORDINATES // len(leaves), 2)):
            index = ",".join(map(str, np.unravel_index(flat, leaf.shape))) if leaf.ndim else ""
            entries[f"{name}[{index}]" if index else name] = leaf.ravel()[flat]
    return entries


def _totals(tree: PyTree) -> dict[str, jax.Array]:
    """Quantities that gather a small error from every entry of a large leaf."""
    totals: dict[str, jax.Array] = {}
    for name, leaf in named_leaves(tree).items():
        if np.size(leaf) > 2:
            leaf = jnp.asarray(leaf, float)
            totals |= {f"the sum of {name}": leaf.sum(), f"the norm of {name}": jnp.sum(leaf**2)}
    return totals


def key_table(words: np.ndarray, num_chains: int, num_keys: int) -> np.ndarray:
    """Keys as (chain, key, 2) words. Deriving them on the host spares much of the compilation."""
    return random.fold_words(random.fold_words(words, np.arange(num_chains))[:, None], np.arange(num_keys))


def _default_chains(dimension: int) -> int:
    return int(np.clip(200_000 // dimension, 4000, 100_000))


def conduct(
    experiment: Experiment,
    key: Key | int,
    times: list[int],
    num_chains: int | None,
    statistic: Callable[[PyTree], PyTree] | None,
) -> Outcome:
    """Run the chains, and rank what was measured after each number of steps in `times` (from 0)."""
    if statistic is not None:
        checks.function("statistic", statistic)
    if checks.is_traced(key):
        raise TypeError("The checks drive compiled code from the host. Call them outside jit and vmap.")
    words = np.asarray(random.key_words(key))
    names: list[str] = []
    sizes: dict[str, int] = {}

    def measure(state: Any) -> jax.Array:
        draw = experiment.draw(state)
        coordinates = _coordinates(draw, "x")
        quantities = coordinates | _totals(draw) | experiment.extras(state)
        if statistic is not None:
            with checks.traceable("statistic"):
                quantities |= _coordinates({"statistic": statistic(draw)}, "statistic")
        names[:] = quantities
        sizes.update(coordinates=len(coordinates), dimension=size(draw))
        return jnp.stack([jnp.asarray(value, float) for value in quantities.values()])

    def chain(words: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        first = experiment.start(random.as_key(words[-1]), random.as_key(words[-2]))
        origin = jax.tree.leaves(experiment.moving(experiment.draw(first)))

        # One loop for all times, so that equal positions are measured by the same code, to the same bits.
        def advance(state: Any, span: Any) -> tuple[Any, Any]:
            state = jax.lax.fori_loop(
                span[0], span[1], lambda t, state: experiment.step(state, random.as_key(words[t])), state
            )
            draw = experiment.draw(state)
            now = jax.tree.leaves(experiment.moving(draw))
            moved = jnp.array([jnp.any(a != b) for a, b in zip(origin, now, strict=True)]).any()
            finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(draw)]).all()
            return state, (measure(state), moved, finite)

        return jax.lax.scan(advance, first, np.array([[0, *times[:-1]], times], np.int32).T)[1]

    if num_chains is not None:
        num_chains = checks.count("num_chains", num_chains, minimum=100)
    batch = min(_BATCH, num_chains or _BATCH)
    run_chains = reusable(jax.vmap(chain))

    def run_batch(index: int) -> Any:
        return run_chains(key_table(random.fold_words(words, index), batch, times[-1] + 2))

    reference, _, sound = jax.device_get(run_batch(0))
    if not sound[:, 0].all():
        raise ValueError("The exact draws are not all finite. Mend the function that makes them.")
    if np.all(reference[:, 0, : sizes["coordinates"]] == reference[0, 0, : sizes["coordinates"]]):
        raise ValueError("The exact draws are all the same. The function that makes them must use its key.")
    num_chains = num_chains or _default_chains(sizes["dimension"])
    batches = jax.device_get([run_batch(1 + index) for index in range(-(-num_chains // batch))])
    values, moved, finite = (np.concatenate(parts)[:num_chains] for parts in zip(*batches, strict=True))

    if not finite.all():
        broken = np.sum(~finite.all(1))
        return Outcome(
            None, [], (f"{broken:,} of {num_chains:,} chains reached a NaN or infinite position.",), ()
        )
    if not moved.any():
        return Outcome(None, [], (NEVER_MOVES,), ())
    ranks = Ranks(reference[:, 0].T.astype(float), names, sizes["coordinates"])
    ranked = [ranks(at_time) for at_time in values.transpose(1, 2, 0).astype(float, order="C")]
    return Outcome(ranks, ranked, (), _weak_spots(ranks, values, ranked))


def _weak_spots(ranks: Ranks, values: np.ndarray, ranked: list[np.ndarray]) -> tuple[str, ...]:
    count, notes = ranks.num_coordinates, []
    still = np.all(values[:, :1, :count] == values[:, :, :count], axis=(0, 1))
    if still.any():
        notes.append(
            f"These never moved: {checks.list_some([ranks.names[i] for i in np.flatnonzero(still)])}."
        )
    travel = np.abs(ranks.uniform[ranked[-1][:count]] - ranks.uniform[ranked[0][:count]]).mean(1).max()
    if travel < 0.01:  # independent draws give 1/3
        notes.append("The chains barely moved, so the check has little power. Take larger or more steps.")
    return tuple(notes)
