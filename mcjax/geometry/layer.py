"""One layer of a learned map: effects as a normal given the other coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.pytree import namespace
from mcjax.geometry import factors, sparse_normal
from mcjax.geometry.elimination import Chunks
from mcjax.geometry.sparse_normal import Factor, added, taken

_TERMS_AT_ONCE = 8  # so that another key or other data seldom give other shapes, and so another program
_DEEP = 30.0  # a log factor from which a density may overflow: a standard deviation of 3e-7 times its usual
_CLIFF = 1e15  # a slope that no trajectory survives

Term = tuple[tuple[float, ...], int | None]
"""A factor's powers, and the location that multiplies it, if any."""


class Layer(NamedTuple):
    """x = m(u) + P(u)^(−1/2) z for the effects, where u is the other coordinates, which stay as they are.

    P and P m are sums of terms: factors of the scales, which in P m may multiply a location. That form is
    exact for normal priors and a normal likelihood, so it holds in a neck that no draw has reached.
    The methods take NumPy's or JAX's arrays, as (coordinate, point).
    """

    chunks: Chunks
    centre: Any
    unit: Any
    """The table is for (x − centre) / unit. These are 0 and 1 for all but the effects."""
    scales: Any
    link_centre: Any
    powers: Any
    """As (term, link × scale). The only link may be exp."""
    locations: Any
    location_centre: Any
    multipliers: Any
    """As (term, 1 + location): which of 1 and the locations multiplies each factor."""
    coefficients: Any
    """As (entry of the table, term)."""
    floor: Any

    @property
    def effects(self) -> np.ndarray:
        return self.chunks.effects[self.chunks.effects < len(self.centre)]

    def __call__(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`forward` for one point."""
        return _apply(self._as(free), free)

    def forward(self, free: Any) -> tuple[Any, Any]:
        """x, and the log of the Jacobian's determinant."""
        return _forward(self._as(free), free)[0]

    def inverse(self, point: Any) -> Any:
        layer = self._as(point)
        return sparse_normal.whitened(_factor(layer, point), _centred(layer, point))[:-1]

    def pull_back(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and the gradient of its log density, from x and that of x's."""
        factor, centred = _factor(self, point), _centred(self, point)
        free = sparse_normal.whitened(factor, centred)
        return free[:-1], _backward(self, (factor[1:], free, centred), gradient, 1.0)

    def misfits(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """(z + the gradient in z)²: 0 for a standard normal, and for all but the effects."""
        free, pulled = self.pull_back(point, gradient)
        return (free + pulled) ** 2 * np.isin(np.arange(len(point)), self.effects)[:, None]

    def _as(self, like: Any) -> "Layer":
        xp = namespace(like)
        return jax.tree.map(lambda x: xp.asarray(x, like.dtype if x.dtype.kind == "f" else None), self)


def assembled(
    chunks: Chunks, scales: np.ndarray, middle: np.ndarray, unit: np.ndarray, terms: dict[Term, np.ndarray]
) -> Layer:
    """From each term's coefficients, with no floor, and only the scales, links and locations in use."""
    powers = np.reshape([factor for factor, _ in terms], (len(terms), factors.NUM_LINKS, len(scales)))
    is_used, num_links = powers.any((0, 1)), factors.NUM_LINKS if powers[:, 1:].any() else 1
    locations = sorted({location for _, location in terms if location is not None})
    multipliers = np.eye(1 + len(locations))[[[None, *locations].index(location) for _, location in terms]]
    coefficients = np.reshape(list(terms.values()), (len(terms), chunks.table_size))

    def padded(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, -len(terms) % _TERMS_AT_ONCE), (0, 0)])

    return Layer(
        chunks,
        np.where(np.isin(np.arange(len(middle)), chunks.effects), middle, 0),
        unit,
        scales[is_used].astype(np.int32),
        factors.log_links(middle[scales[is_used]], num_links)[0],
        padded(powers[:, :num_links, is_used].reshape(len(terms), num_links * is_used.sum())),
        np.array(locations, np.int32),
        middle[locations],
        padded(multipliers),
        padded(coefficients).T,
        np.zeros(chunks.effects.shape),
    )


def _terms(layer: Layer, point: Any) -> tuple[Any, Any, Any, Any]:
    """Each term's log factor, factor and multiplier; and the slopes of the log links."""
    num_links = len(layer.link_centre) // max(len(layer.scales), 1) or 1
    links, slopes = factors.log_links(taken(point, layer.scales), num_links)
    logs = product(layer.powers, links - layer.link_centre[:, None])
    offsets = taken(point, layer.locations) - layer.location_centre[:, None]
    return (
        logs,
        factors.from_logs(logs),
        layer.multipliers[:, :1] + product(layer.multipliers[:, 1:], offsets),
        slopes,
    )


def _factor(layer: Layer, point: Any) -> Factor:
    _, values, multipliers, _ = _terms(layer, point)
    return sparse_normal.factored(
        layer.chunks, product(layer.coefficients, values * multipliers), layer.floor
    )


def _forward(layer: Layer, free: Any) -> tuple[tuple[Any, Any], Any]:
    """The results, and what `_backward` needs."""
    xp, factor, spared = namespace(free), _factor(layer, free), _spared(free)
    centred = sparse_normal.coloured(factor, spared)
    log_jacobian = xp.log(layer.unit).sum() - xp.log(factor.precision).sum((0, 1)) / 2
    return (centred[:-1] * layer.unit[:, None] + layer.centre[:, None], log_jacobian), (
        factor[1:],
        spared,
        centred,
    )


def _backward(layer: Layer, saved: Any, gradient: Any, weight: Any) -> Any:
    factor, free, centred = saved
    gradient, table = sparse_normal.pulled(
        Factor(layer.chunks, *factor), free, centred, _spared(gradient * layer.unit[:, None]), weight
    )
    logs, values, multipliers, slopes = _terms(layer, free)
    terms = product(layer.coefficients.T, table) * values
    links = product(layer.powers.T, terms * multipliers * (abs(logs) < factors.LARGEST_LOG)) * slopes
    xp, repeats = namespace(free), len(links) // max(len(layer.scales), 1)
    hubs = xp.concatenate([layer.scales] * repeats + [layer.locations])
    pulls = xp.concatenate([links, product(layer.multipliers[:, 1:].T, terms)])
    return (added(gradient, hubs, pulls) if len(hubs) else gradient)[:-1]


def _backward_or_cliff(layer: Layer, saved: Any, gradient: jax.Array, weight: jax.Array) -> jax.Array:
    """Overflow would reach a kernel as a NaN, which it blames on the density. A cliff is a divergence."""
    pulled, logs = _backward(layer, saved, gradient, weight), _terms(layer, saved[1])[0]
    overflows = jnp.isinf(gradient).any(0) | (abs(logs) > _DEEP).any(0)
    return jnp.where(overflows & ~jnp.isfinite(pulled), _CLIFF, pulled)


def _centred(layer: Layer, point: Any) -> Any:
    return _spared((point - layer.centre[:, None]) / layer.unit[:, None])


def _spared(vectors: Any) -> Any:
    xp = namespace(vectors)
    return xp.concatenate([vectors, xp.zeros_like(vectors[:1])])


def product(matrix: Any, vectors: Any) -> Any:
    return (
        matrix @ vectors
        if isinstance(vectors, np.ndarray)
        else jnp.matmul(matrix, vectors, precision="highest")
    )


def _chains_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` joins the chains to the last axis, so that gathers and scatters move whole rows."""
    joined: Any = jax.custom_batching.custom_vmap(function)

    @joined.def_vmap
    def _(count: int, batched: list[Any], layer: Layer, *arrays: Any) -> tuple[Any, Any]:
        def merge(array: jax.Array, is_batched: bool) -> jax.Array:
            array = jnp.moveaxis(array, 0, -1) if is_batched else jnp.repeat(array[..., None], count, -1)
            return array.reshape(*array.shape[:-2], array.shape[-2] * count)

        def split(array: jax.Array) -> jax.Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], array.shape[-1] // count, count), -1, 0)

        if any(jax.tree.leaves(batched[0])):
            results = jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, batched))(
                layer, *arrays
            )
        else:
            results = jax.tree.map(split, joined(layer, *jax.tree.map(merge, list(arrays), batched[1:])))
        return results, jax.tree.map(lambda _: True, results)

    return joined


_forward_chains, _backward_chains = _chains_last(_forward), _chains_last(_backward_or_cliff)


@jax.custom_vjp
def _apply(layer: Layer, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _apply_and_save(layer, free)[0]


def _apply_and_save(layer: Layer, free: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Any]:
    (point, log_jacobian), saved = _forward_chains(layer, free[:, None])
    return (point[:, 0], log_jacobian[0]), (layer, saved)


def _pull(kept: Any, gradients: tuple[jax.Array, jax.Array]) -> tuple[None, jax.Array]:
    return None, _backward_chains(*kept, gradients[0][:, None], gradients[1][None])[:, 0]


_apply.defvjp(_apply_and_save, _pull)
