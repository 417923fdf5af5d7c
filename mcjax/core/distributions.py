"""Anything with `sample` and `log_prob`, in the manner of NumPyro, distrax or TensorFlow Probability."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.pytree import PyTree, pytree_dataclass, static
from mcjax.core.random import Key


class _Opaque:
    """Holds an object that is no pytree. Being callable, it goes into a program as functions do."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def __call__(self) -> Any:
        return self.law

    def __hash__(self) -> int:
        return id(self.law)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self.law is other.law


@pytree_dataclass
class Distribution:
    """One way to call them all, and a pytree whatever they are. Make it with `as_distribution`.

    Batch dimensions count as independent coordinates of one draw, so `log_prob` is a scalar.
    """

    parts: tuple[Any, ...]
    """The independent distributions. The parameters of those that are pytrees are leaves."""
    structure: Any = static()
    name: str = static()

    def sample(self, key: Key | int) -> PyTree:
        """One draw."""
        laws = self._laws()
        keys = [random.as_key(key)] if len(laws) == 1 else random.split(key, len(laws))
        with checks.traceable(f"{self.name}.sample"):
            draws = [_sample(law, key) for law, key in zip(laws, keys, strict=True)]
        return jax.tree.map(jnp.asarray, self.structure.unflatten(draws))

    def sample_many(self, key: Key | int, num_draws: int) -> PyTree:
        """Independent draws along a leading axis."""
        return jax.vmap(self.sample)(random.split(key, num_draws))

    def log_prob(self, position: PyTree) -> jax.Array:
        """The log density of one draw."""
        values = self.structure.flatten_up_to(position)
        with checks.traceable(f"{self.name}.log_prob"):
            terms = [_log_prob(law, value) for law, value in zip(self._laws(), values, strict=True)]
        return checks.log_value(f"{self.name}.log_prob", sum(terms))

    def _laws(self) -> list[Any]:
        return [part() if isinstance(part, _Opaque) else part for part in self.parts]


def as_distribution(value: Any, name: str = "proposal") -> Distribution:
    """An object with `sample` and `log_prob`, or a dict or tuple of independent ones, as a `Distribution`.

    `sample` is called as `sample(seed=key)` if it has such a parameter, and as `sample(key)` otherwise.
    """
    if isinstance(value, Distribution):
        return value
    laws, structure = jax.tree.flatten(value, is_leaf=lambda node: hasattr(node, "log_prob"))
    if not laws or not all(map(is_distribution, laws)):
        raise TypeError(
            f"{name} must have sample(key) and log_prob(x), as NumPyro's and distrax's distributions do, "
            f"or be a dict of such, but is {value!r}."
        )
    return Distribution(
        tuple(law if _holds_only_data(law) else _Opaque(law) for law in laws), structure, name
    )


def as_sampler(value: Any, name: str) -> Callable[[Key], PyTree]:
    """A function `key -> one draw`, from such a function or from a distribution."""
    if hasattr(value, "log_prob") or not callable(value) or isinstance(value, type):
        return jax.tree_util.Partial(Distribution.sample, as_distribution(value, name))
    return value


def is_distribution(value: Any) -> bool:
    methods = (getattr(value, method, None) for method in ("sample", "log_prob"))
    return not isinstance(value, type) and all(map(callable, methods))


def _holds_only_data(law: Any) -> bool:
    """Whether `jit` can take it as an argument."""
    return all(
        leaf is not law and (isinstance(leaf, int | float) or hasattr(leaf, "dtype"))
        for leaf in jax.tree.leaves(law)
    )


def _sample(law: Any, key: Key) -> PyTree:
    return law.sample(seed=key) if "seed" in inspect.signature(law.sample).parameters else law.sample(key)


def _log_prob(law: Any, value: PyTree) -> jax.Array:
    total = sum(jnp.sum(term) for term in jax.tree.leaves(law.log_prob(value)))
    support: Any = getattr(law, "support", None)
    if hasattr(support, "feasible_like"):  # NumPyro's formulas ignore the support unless it validates
        return jnp.where(jnp.all(support(value)), total, -jnp.inf)
    return jnp.asarray(total)
