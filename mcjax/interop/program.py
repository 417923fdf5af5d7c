"""What the models of all modelling languages share: the position, discrete variables, and the likelihood."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from mcjax.compose.block import Block
from mcjax.compose.cycle import Cycle
from mcjax.core import checks, random
from mcjax.core.compilation import compiled, reusable
from mcjax.core.defaults import Defaults
from mcjax.core.kernel import Kernel
from mcjax.core.model import Model, Sites
from mcjax.core.pytree import ravel, settle
from mcjax.core.tracing import WholeFunction
from mcjax.interop import enumeration
from mcjax.interop.enumeration import Discrete, Enumeration
from mcjax.interop.integer_walk import IntegerWalk
from mcjax.interop.reach import greatest_marks
from mcjax.interop.switches import switched

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
Terms = dict[str, jax.Array]
_GUESSES = 2 ** np.arange(21)  # for a count that has no upper bound


class Program(Model, WholeFunction):
    """A model in another library's language. A subclass is a pytree with these static fields.

    Its methods take `values`: every latent variable, the real ones unconstrained and the others as integers.

    Attributes:
        shapes: of the position's entries.
        _walked: the discrete variables that the position holds, as floats.
        _summed: those that it does not.
        _separable: the cells of each walked variable whose elements are independent given the rest.
    """

    shapes: Shapes
    _walked: tuple[Discrete, ...]
    _summed: Enumeration | None
    _separable: tuple[Enumeration, ...]

    def _origin(self) -> Sites:
        """Values to start from. Those left out are zero."""
        raise NotImplementedError

    def _terms(self, values: Sites) -> Terms:
        """The log density's terms element by element, Jacobians included."""
        raise NotImplementedError

    def _total(self, values: Sites) -> jax.Array:
        return _sum(self._terms(values))

    def _sites(self, values: Sites) -> Sites:
        """The latent and deterministic variables on the natural scale."""
        raise NotImplementedError

    def _natural_terms(self, draw: Sites) -> tuple[Terms, Terms]:
        """The terms of the observations, and all the others, without Jacobians."""
        raise NotImplementedError

    def _arrange(self, shapes: Shapes, discrete: list[Discrete]) -> None:
        """Sum out what can be, given all latent variables' shapes. The constructor ends with this."""
        settle(self, shapes=shapes, _walked=tuple(discrete), _summed=None, _separable=())
        if not discrete:
            return
        values = self._values({name: np.zeros(shape, jnp.result_type(float)) for name, shape in shapes}, np)
        # Data without values may hold any index, so they are marked as a variable is.
        leaves, structure = jax.tree.flatten(self)
        unknown = [int(checks.is_traced(leaf)) for leaf in leaves]
        leaves = [np.zeros(x.shape, x.dtype) if checks.is_traced(x) else x for x in leaves]
        analyse = reusable(_reach, structure=structure)

        def reach(marks: Sites) -> dict[Any, np.ndarray]:
            marks = {name: np.full(shape, marks.get(name, 1), np.int32) for name, shape in shapes}
            with jax.core.eval_context():
                return jax.device_get(analyse(leaves, values, unknown, marks))

        try:
            # Variables that are summed out get their randomness from real ones.
            summed = enumeration.find(discrete, reach) if len(discrete) < len(shapes) else None
            apart = [Enumeration((site,), site.shape) for site in discrete if site.size > 1 and not summed]
            settle(self, _separable=tuple(filter(None, (enumeration.with_owners(x, reach) for x in apart))))
        except jax.errors.UnexpectedTracerError:  # It closes over traced data, which cannot be marked.
            return
        if summed:
            gone = {site.name for site in summed.sites}
            settle(self, shapes=tuple(pair for pair in shapes if pair[0] not in gone), _summed=summed)
            settle(self, _walked=tuple(site for site in discrete if site.name not in gone))

    @property
    def position(self) -> Sites:
        """A point of the unconstrained space for the chains to start around."""
        origin, dtype = self._origin(), jnp.result_type(float)
        position = {name: np.full(shape, origin.get(name, 0), dtype) for name, shape in self.shapes}
        return position | compiled(_likeliest, self, position) if self._counts else position

    @property
    def _discrete(self) -> tuple[Discrete, ...]:
        return self._walked + (self._summed.sites if self._summed else ())

    @property
    def _counts(self) -> list[str]:
        return [site.name for site in self._walked if site.high == np.inf]

    def __call__(self, position: Sites) -> jax.Array:
        self._leading_axes(position, allowed=False)
        values = self._values(position)
        if self._summed:
            total = self._summed.logdensity(self._switched_terms, values)
        else:
            total = _sum(self._switched_terms(values)) if self._walked else self._total(values)
        return total + _sum([_overhang(position[site.name], site) for site in self._walked])

    def constrain(self, position: Sites) -> Sites:
        """The latent and deterministic variables at an unconstrained position, which may have leading axes.

        Variables that are summed out are drawn given the rest, with the position's own bits for a key.
        """
        num_axes = self._leading_axes(position, allowed=True)
        return compiled(_over_axes, Partial(_draw, self), position, count=num_axes)

    @property
    def _defaults(self) -> Defaults:
        complete = self._sampler if self._walked else None
        return Defaults(constrain=Partial(type(self).constrain, self), complete=complete)

    def _sampler(self, kernel: Kernel) -> Kernel:
        levels: dict[str, Any] = {
            cells.sites[0].name: Partial(functools.partial(_levels, cells), self) for cells in self._separable
        }
        walk, names = IntegerWalk(self, self._walked, levels), [site.name for site in self._walked]
        real = [name for name, _ in self.shapes if name not in names]
        return Cycle(Block(kernel, real), walk) if real else walk

    def _latent(self, draws: Sites) -> Sites:
        names = dict.fromkeys([*dict(self.shapes), *(site.name for site in self._discrete)])
        if missing := [name for name in names if not isinstance(draws, dict) or name not in draws]:
            raise ValueError(
                f"model has the latent variables {missing}, but the draws do not. Pass the model that was "
                "sampled, and keep all of them if you use record=."
            )
        return {name: draws[name] for name in names}

    def _names(self) -> set[str]:
        like = {name: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for name, shape in self.shapes}
        return set(jax.eval_shape(Partial(_draw, self), like))

    def _on_natural_scale(self, draw: Sites) -> jax.Array:
        return _sum(self._natural_terms(self._latent(draw)))

    def _log_likelihood(self, draw: Sites) -> Sites:
        observed = self._natural_terms(draw)[0]
        if not self._summed:
            return observed
        found = self._summed.left_out(functools.partial(_both, self), draw, [(0, name) for name in observed])
        return {name: term for (_, name), term in found.items()}

    def _switched_terms(self, values: Sites) -> dict[Any, jax.Array]:
        return {(-1, name): term for name, term in switched(self._terms, values).items()}

    def _values(self, position: Sites, xp: Any = jnp) -> Sites:
        whole = {s.name: xp.clip(xp.round(position[s.name]), s.low, s.high) for s in self._walked}
        return position | {name: value.astype(jnp.result_type(int)) for name, value in whole.items()}

    def _leading_axes(self, position: Any, allowed: bool) -> int:
        expected, found = dict(self.shapes), jax.tree.map(np.shape, position)
        if isinstance(found, dict) and found.keys() == expected.keys():
            name, shape = self.shapes[0]
            leading = found[name][: len(found[name]) - len(shape)] if allowed else ()
            if found == {name: leading + shape for name, shape in self.shapes}:
                return len(leading)
        raise ValueError(
            f"position must hold the model's unconstrained sites, with shapes {expected}, but has {found}. "
            "Start from the model's .position."
        )


def _sum(terms: Any) -> jax.Array:
    return sum((term.sum() for term in jax.tree.leaves(terms)), jnp.zeros(()))


def _overhang(entry: jax.Array, site: Discrete) -> jax.Array:
    """An entry stands for the nearest integer in range, so that every start is in the support.

    Beyond the range the log density falls, at the rate that leaves the last integer a width of 1 like any.
    """
    return -4 * jnp.maximum(jnp.maximum(site.low - entry, entry - site.high) - 0.25, 0)


def _levels(cells: Enumeration, program: Program, position: Sites) -> jax.Array:
    return cells.levels(program._switched_terms(program._values(position)))


def _both(program: Program, draw: Sites) -> dict[Any, jax.Array]:
    parts = enumerate(program._natural_terms(draw))
    return {(part, name): term for part, terms in parts for name, term in terms.items()}


def _reach(leaves: list[Any], values: Sites, unknown: list[Any], marks: Sites, *, structure: Any) -> Any:
    """Of the terms on both scales."""

    def terms(leaves: list[Any], values: Sites) -> dict[Any, jax.Array]:
        program = structure.unflatten(leaves)
        natural = _both(program, program._latent(program._sites(values)))
        return natural | {(-1, name): term for name, term in program._terms(values).items()}

    return greatest_marks(terms, (leaves, values), (unknown, marks))


def _likeliest(program: Program, position: Sites) -> Sites:
    """The counts of the position, or any one guess for them all. Data often rule out small ones."""

    def guessed(guess: jax.Array) -> Sites:
        return {name: jnp.maximum(position[name], guess) for name in program._counts}

    guesses = jnp.asarray([-np.inf, *_GUESSES], jnp.result_type(float))
    levels = jax.lax.map(lambda guess: program(position | guessed(guess)), guesses)
    return guessed(guesses[jnp.argmax(jnp.isfinite(levels))])


def _draw(program: Program, position: Sites) -> Sites:
    values = program._values(position)
    if program._summed:
        values |= program._summed.draw(program._switched_terms, values, _key_of(position))
    return program._sites(values)


def _key_of(position: Sites) -> random.Key:
    """A hash. So `constrain` is a function of the position alone, and a resumed run repeats its draws."""
    words = jax.lax.bitcast_convert_type(jnp.asarray(ravel(position), float), jnp.uint32).ravel()
    numbered = jnp.stack([words, jnp.arange(words.size, dtype=jnp.uint32)], -1)
    return random.as_key(random.fold_words(numbered, 0).sum(0, dtype=jnp.uint32))


def _over_axes(function: Callable[[Any], Any], position: Any, *, count: int) -> Any:
    for _ in range(count):
        function = jax.vmap(function)
    return function(position)
