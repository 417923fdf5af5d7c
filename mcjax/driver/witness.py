"""Telling whether a run's code is the one that a checkpoint was made with.

Code shows only in its effects. But a chain's steps differ between machines, since they amplify rounding,
and between releases, which may draw other numbers from a key. So a witness holds stored inputs with what
`init`, `record` and `stream` made of them, which involves no step and no key. What only a step shows, such
as a Gibbs update, is judged when the traced step has changed although mcjax and JAX have not.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from mcjax.core import random
from mcjax.core.compilation import compiled, signature
from mcjax.core.dependence import KEY, Dependence, followed
from mcjax.core.jaxprs import as_text
from mcjax.core.pytree import PyTree
from mcjax.driver import trees
from mcjax.driver.chains import Chains, Schedule
from mcjax.driver.program import Job, from_words

Named = dict[str, np.ndarray]
NUM_CHAINS, NUM_STEPS = 8, 3
_VALUE_DIGITS, _STEP_DIGITS = 0.6, 0.3  # the share of a float's digits that another machine must reproduce
_PLACE_DIGITS = 0.9  # so many that the density has no room to differ
_NUDGE_DIGITS, _NUM_NUDGES = 0.7, 4
_DATA_TOLERANCE = 1e-5  # relative to an array's norm; data are often computed, with their own rounding
_PIECE = 2**20
_DIFFERENCES = {
    "start": "its log density or data differ",
    "draws": "its record differs",
    "streamed": "its stream differs",
}


def _hashed(content: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(content).digest(), np.uint8)


@functools.cache
def _sources() -> bytes:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _hashed(b"".join(path.read_bytes() for path in paths)).tobytes()


def _software() -> np.ndarray:
    """All that decides, besides the user's code, what a step makes of a key."""
    draws = jax.make_jaxpr(lambda key: random.normal_and_uniform(random.split(key)[0], jnp.zeros(2)))
    settings = (jax.__version__, jax.config.values.get("jax_threefry_partitionable"))
    return _hashed(_sources() + repr(settings).encode() + as_text(draws(random.as_key(0))).encode())


def _constants(node: Any) -> Iterator[Any]:
    """The arrays that a traced program closes over, at any depth."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from _constants(item)
    elif hasattr(node, "eqns"):
        yield from getattr(node, "consts", ())
        for equation in node.eqns:
            yield from (v.val for v in equation.invars if isinstance(v, Literal) and np.ndim(v.val))
            yield from _constants(list(equation.params.values()))


def _pattern(start: int, stop: int) -> np.ndarray:
    """Numbers in [−1, 1] that never repeat, and owe nothing to a generator that a release might change."""
    return np.cos(2.399963 * np.arange(start + 1, stop + 1))


def _summary(constant: Any) -> tuple[float, float]:
    """An array's norm and a projection of it. Unlike a hash, they barely feel rounding."""
    values, squares, projection = np.asarray(trees.plain(constant)).reshape(-1), 0.0, 0.0
    for start in range(0, values.size if values.dtype != jax.dtypes.float0 else 0, _PIECE):
        piece = values[start : start + _PIECE]
        piece = np.nan_to_num((piece.real + piece.imag).astype(float), nan=0.5, posinf=2, neginf=-2)
        squares += np.sum(piece**2)
        projection += np.sum(piece * _pattern(start, start + piece.size))
    return np.sqrt(squares), projection


def _effects(job: Job, inputs: tuple[PyTree, Any, Any], key: Any) -> dict[str, Any]:
    def of_one(position: PyTree, state: Any, info: Any) -> dict[str, Any]:
        stored, streamed = job.observe(state, info)
        start = job.kernel.init(position, random.as_key(key))
        return trees.plain({"start": start, "draws": stored["draws"], "streamed": streamed})

    return jax.vmap(of_one)(*inputs)


def _made_up(shape: Any, num_chains: int) -> Any:
    """Any values serve as an info, since a record is only to be compared with itself."""
    words = jax.eval_shape(trees.plain, shape)
    values = (1 + _pattern(0, num_chains * words.size)).reshape(num_chains, *words.shape) / 2
    return (values > 0.5 if words.dtype == bool else 4 * values).astype(words.dtype)


def _nudged(array: np.ndarray, attempt: int) -> np.ndarray:
    if array.dtype.kind != "f":
        return array
    shares = _pattern(attempt * array.size, (attempt + 1) * array.size).reshape(array.shape)
    shares *= np.finfo(array.dtype).eps ** _NUDGE_DIGITS
    return np.where(array == 0, np.abs(shares), array * (1 + shares)).astype(array.dtype)


def _largest(array: np.ndarray) -> np.ndarray:
    return np.max(np.abs(array), axis=0, where=np.isfinite(array), initial=0)


def _fits(then: np.ndarray, now: np.ndarray | None) -> bool:
    return now is not None and then.shape == now.shape and then.dtype == now.dtype


def _alike(then: np.ndarray, now: np.ndarray, digits: float, nudged: tuple[np.ndarray, ...] = ()) -> bool:
    """Equal but for rounding. `nudged` holds the values at inputs close by, which show its size."""
    if not _fits(then, now):
        return False
    if then.dtype.kind not in "fc":
        return bool(np.any([then == value for value in (now, *nudged)], axis=0).all())
    noise = np.max([_largest(value - now) for value in (now, *nudged)], axis=0)
    tolerance = np.finfo(then.dtype).eps ** digits * _largest(then) + 4 * noise
    return np.allclose(then, now, rtol=0, atol=tolerance, equal_nan=True)


def _under(named: Named, *roots: str) -> Named:
    return {name: array for name, array in named.items() if name.partition("/")[0] in roots}


def first_chains(**parts: PyTree) -> Named:
    return {name: np.array(leaf[:NUM_CHAINS]) for name, leaf in trees.named(parts).items()}


def cache_case(saved: Any, like: Any) -> list[dict[str, Named]]:
    """A saved state as evidence of the density at its position, if states `like` it are the library's.

    In another's, a `logdensity` may mean anything.
    """
    part, path = saved, "start"
    while type(like).__name__ == "BlockState" and hasattr(part, "inner"):
        like, part, path = like.inner, part.inner, f"{path}/inner"
    value = getattr(part, "logdensity", None)
    if value is None or not type(like).__module__.startswith("mcjax."):
        return []
    outputs = {f"{path}/logdensity": value[:NUM_CHAINS]}
    return [{"inputs": first_chains(position=saved.position), "outputs": outputs}]


class Examination:
    """A run's code, as seen in chains that are placed at their starts.

    A witness is a dict of arrays. Its `cases` each have `inputs` and `outputs` by name, `steps` has what
    the first steps gave, and `software`, `program` and `data` tell what was traced. Any may be missing.
    `unwrap` is as for `collect`.
    """

    def __init__(self, chains: Chains, starts: PyTree, unwrap: Callable[[Any], Any]) -> None:
        self._chains, self._starts, self._unwrap = chains, starts, unwrap
        self.state = unwrap(chains.program.state)

        def step(job: Job, state: Any, key: Any) -> Any:
            state, info = job.kernel(state, random.as_key(key))
            return info, job.observe(state, info)

        self._key = np.zeros(2, np.uint32)
        with jax.disable_jit(False), np.errstate(all="ignore"):
            traced, (self._info, _) = jax.make_jaxpr(step, return_shape=True)(
                chains.job, chains.program.state, self._key
            )
            closed_over = sorted(map(_summary, _constants(traced)))  # tracing need not keep to one order
            data = np.reshape([*map(_summary, jax.tree.leaves(chains.job)), *closed_over], (-1, 2))
            text = as_text(traced).encode()
            self._trace = {"software": _software(), "program": _hashed(text), "data": data}
        self._calls_out = b"callback" in text

    def _same(self, then: dict[str, Any], *names: str) -> bool:
        return all(np.array_equal(then.get(name, ()), self._trace[name]) for name in names)

    def is_unchanged(self, then: dict[str, Any]) -> bool:
        """Whether the traces show the same code, so that nothing need be run."""
        return self._same(then, "software", "program", "data") and not self._calls_out

    @functools.cached_property
    def _steps(self) -> tuple[Any, Named, bool]:
        """The states after the first steps, all that those gave, and whether any chain moved."""
        chains, start = self._chains, self._chains.progress
        stored, before = chains.allocate(NUM_STEPS), first_chains(state=self._unwrap(chains.states))
        chains.progress = chains.ahead(NUM_STEPS, Schedule(0, 1), stored)
        states, mean = chains.states, chains.moments and chains.moments.mean
        chains.progress = start
        kept = jax.tree.unflatten(jax.tree.structure(chains.program.stored), stored)
        seen = first_chains(state=self._unwrap(states), mean=mean, **kept)
        floats = [name for name, array in before.items() if array.dtype.kind == "f" and "position" in name]
        return states, seen, any(not np.array_equal(before[name], seen[name]) for name in floats)

    @functools.cached_property
    def _inputs(self) -> tuple[list[str], list[np.ndarray], PyTree]:
        """The names, values and structure of a position, a state and an info for the first chains."""
        states, starts = self._steps[0], self._starts
        position = getattr(self._unwrap(states), "position", states)
        if signature(position) != signature(starts):
            position = starts
        num_chains = min(self._chains.num_chains, NUM_CHAINS)
        info = jax.tree.map(lambda shape: _made_up(shape, num_chains), self._info)
        values = [np.array(x[:NUM_CHAINS]) for x in jax.tree.leaves(trees.plain((position, states, info)))]
        names = [*trees.named({"position": position}), *trees.named({"state": self._unwrap(states)})]
        names += [f"wrapping/{i}" for i in range(len(jax.tree.leaves((position, states))) - len(names))]
        return [*names, *trees.named({"info": info})], values, (position, states, self._info)

    def _named(self, effects: dict[str, Any]) -> Named:
        return trees.named(effects | {"start": self._unwrap(effects["start"])})

    def _outputs(self, values: list[np.ndarray]) -> Named:
        effects = compiled(_effects, self._chains.job, from_words(values, self._inputs[2]), self._key)
        return self._named(jax.device_get(effects))

    @functools.cached_property
    def _needs(self) -> dict[str, Dependence]:
        """For each output, the inputs that it may read, the key among them."""
        names, values, like = self._inputs

        def outputs(values: list[Any], key: Any) -> Named:
            return self._named(_effects(self._chains.job, from_words(values, like), key))

        with jax.disable_jit(False):
            return followed(outputs, [*names, KEY], values, self._key)

    def witness(self) -> dict[str, Any]:
        names, values, _ = self._inputs
        case = {"inputs": dict(zip(names, values, strict=True)), "outputs": self._outputs(values)}
        return self._trace | {"cases": [case], "steps": self._steps[1]}

    @np.errstate(all="ignore")
    def difference(self, then: dict[str, Any], further: list[dict[str, Named]]) -> str | None:
        """What differs from the witness `then` and the `further` cases, in words."""
        is_retraced = self._same(then, "software", "program")
        if is_retraced and not self._has_data(then["data"]):
            return "the data that its log density, kernel, record or stream reads differ"
        for case in [*then["cases"], *further]:
            if root := self._differing_output(**case):
                return _DIFFERENCES[root]
        if is_retraced:
            return None
        _, now, moved = self._steps
        old, is_same_software = then["steps"], self._same(then, "software")

        def agree(*roots: str) -> bool:
            return all(
                _alike(old[name], now[name], _STEP_DIGITS) for name in _under(old, *roots) if name in now
            )

        if is_same_software:
            is_same = agree("state", "draws", "info", "mean")
            is_same &= _under(old, "draws", "mean").keys() == _under(now, "draws", "mean").keys()
            return None if is_same else "its log density, kernel, record or stream differs"
        # Steps that another release does not reproduce prove nothing, but equal steps must be kept alike.
        if moved and _under(old, "state") and agree("state") and not agree("draws", "mean"):
            return "its record or stream differs"
        return None if not moved or self._has_densities(old, now) else _DIFFERENCES["start"]

    def _has_densities(self, old: Named, now: Named) -> bool:
        """Whether the chains that the steps took to the same places found the same log densities there.

        This is the evidence for states that wrap others, such as tempered ones, when a witness has no other.
        """
        names = [name for name in _under(old, "state") if _fits(old[name], now.get(name))]
        places = [name for name in names if "position" in name.split("/") or old[name].dtype.kind != "f"]
        met = [
            chain
            for chain in range(min(self._chains.num_chains, NUM_CHAINS))
            if all(_alike(old[name][[chain]], now[name][[chain]], _PLACE_DIGITS) for name in places)
        ]
        return all(
            _alike(old[name][met], now[name][met], _STEP_DIGITS)
            for name in names
            if name.endswith("/logdensity")
            and KEY not in self._needs["start" + name.removeprefix("state")].reads
        )

    def _has_data(self, then: np.ndarray) -> bool:
        now = self._trace["data"]
        return then.shape == now.shape and not np.any(np.abs(then - now) > _DATA_TOLERANCE * then[:, :1])

    def _differing_output(self, inputs: Named, outputs: Named) -> str | None:
        """Outputs that depend on the key, or on an entry that the case lacks, are no evidence."""
        names, own, _ = self._inputs
        known = {name for name, x in zip(names, own, strict=True) if _fits(x, inputs.get(name))}
        values = [inputs[name] if name in known else x for name, x in zip(names, own, strict=True)]
        now = self._outputs(values)
        nudged = [self._outputs([_nudged(x, attempt) for x in values]) for attempt in range(_NUM_NUDGES)]
        for name in (name for name in outputs if name in now and self._needs[name].reads <= known):
            if not _alike(outputs[name], now[name], _VALUE_DIGITS, tuple(near[name] for near in nudged)):
                return name.partition("/")[0]
        return None
