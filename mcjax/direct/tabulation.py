"""Numerical inversion of an unnormalised density on the line.

The support is cut into cells. In each, the density at Chebyshev points gives the CDF there, a polynomial
x(u) is fitted through every other point, and the rest measure its error. The cells are then laid out
anew so as to even out the errors. All shapes are fixed, so a thousand densities are one `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.pytree import pytree_dataclass
from mcjax.core.random import Key
from mcjax.direct.calls import as_support, log_values
from mcjax.direct.search import locate, pick, running_total, sort_floats

_DEGREE = 7
_MAX_ROUNDS = 24


@displayed
@pytree_dataclass
class TabulatedQuantile:
    """A quantile function, and a distribution with `sample` and `log_prob`. See `quantile_from_density`.

    Attributes:
        logdensity: as given.
        log_evidence: the log of the density's integral.
        error: the estimate of max |F(quantile(u)) − u|, beyond the rounding of x.
        nonfinite: the log density was NaN or +inf inside the support.
        improper: no finite, positive integral was found.
        exhausted: `error` is above the tolerance.
    """

    logdensity: Callable[[Any], Any]
    _support: jax.Array
    _totals: jax.Array
    _coefficients: jax.Array
    """Of x as a polynomial in the mass passed within a cell, highest power first: (power, cell)."""
    log_evidence: jax.Array
    error: jax.Array
    nonfinite: jax.Array
    improper: jax.Array
    exhausted: jax.Array

    @property
    def _dtype(self) -> Any:
        return self._totals.dtype

    def __call__(self, u: Any) -> jax.Array:
        return compiled(TabulatedQuantile._evaluate, self, jnp.asarray(u, self._dtype))

    def _evaluate(self, u: jax.Array) -> jax.Array:
        target = jnp.maximum(u * self._totals[-1], jnp.finfo(self._dtype).tiny)
        cell = locate(self._totals, target)
        start = pick(self._totals, cell)
        share = (target - start) / (pick(self._totals, cell + 1) - start)
        x = functools.reduce(
            lambda x, term: x * share + term, [pick(row, cell) for row in self._coefficients]
        )
        usable = ~(self.nonfinite | self.improper) & (u >= 0) & (u <= 1)
        return jnp.where(usable, jnp.clip(x, *self._support), jnp.nan)

    def sample(self, key: Key | int, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draws by inversion, as an array of that shape."""
        return self(random.uniform(key, sample_shape, self._dtype))

    def log_prob(self, x: Any) -> jax.Array:
        """The normalised log density, entry by entry."""
        inside = (x >= self._support[0]) & (x <= self._support[1])
        return jnp.where(inside, jnp.vectorize(self.logdensity)(x) - self.log_evidence, -jnp.inf)


def quantile_from_density(
    logdensity: Callable[[Any], Any],
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    center: Any = None,
    scale: Any = 1.0,
    tolerance: float | None = None,
    num_cells: int = 256,
) -> TabulatedQuantile:
    """The quantile function of an unnormalised density of one variable, as a table of polynomials.

    The density may have several modes, jumps, gaps, heavy tails, and poles at the ends of its support.
    A NaN density or an infinite integral is an error, and a missed tolerance a warning. Under `jit` they
    set the result's flags, and the errors make every quantile NaN.

    Args:
        logdensity: the log density at one point, up to a constant.
        lower, upper: the ends of the interval outside which the density is zero.
        center, scale: where, and on what scale, the search is finest: by default at the support's finite
            ends, or else at 0. They matter for a narrow feature that leaves no trace in the log density
            around it.
        tolerance: for max |F(quantile(u)) − u|. By default 1e-10 in float64 and 1e-5 in float32.
        num_cells: the size of the table.

    >>> quantile = quantile_from_density(lambda x: -x, lower=0)
    >>> float(quantile(0.5).round(8))  # log 2
    0.69314718
    """
    checks.function("logdensity", logdensity)
    support = as_support(lower, upper)
    if tolerance is None:
        tolerance = 1e-10 if support.dtype == np.float64 else 1e-5
    table = compiled(
        _tabulate,
        logdensity,
        support,
        None if center is None else checks.number("center", center, np.isfinite, "real"),
        checks.positive("scale", scale),
        checks.positive("tolerance", tolerance),
        num_cells=checks.count("num_cells", num_cells, minimum=16),
    )
    if checks.is_traced(table):
        return table
    if table.nonfinite:
        raise ValueError(
            "logdensity is NaN or +inf inside the support. Pass lower= and upper=, between which its formula "
            "holds without overflow, or return -inf where the density is zero."
        )
    if table.improper:
        raise ValueError(
            "The density is improper: its integral over the support is infinite, or no mass was found. "
            "Check the sign of logdensity, or locate the mass with lower=, upper=, center= or scale=."
        )
    if table.exhausted:
        checks.warn(
            f"The quantile function's error in probability is about {float(table.error):.1e}, above the "
            f"tolerance {tolerance:g}. Raise num_cells or tolerance. If much mass lies at a pole or very far "
            "out, tabulate a transformed variable such as log x."
        )
    return table


class _Cells(NamedTuple):
    edges: jax.Array
    masses: jax.Array
    coefficients: jax.Array
    errors: jax.Array
    raw_errors: jax.Array
    """With no allowance for the rounding of x."""
    end_densities: jax.Array
    log_total: jax.Array
    nonfinite: jax.Array


def _tabulate(
    logdensity: Any, support: jax.Array, center: Any, scale: Any, tolerance: Any, num_cells: int
) -> TabulatedQuantile:
    def unfinished(loop: Any) -> jax.Array:
        rounds, _, best = loop
        return (rounds == 0) | ((rounds < _MAX_ROUNDS) & (best.errors.max() > tolerance) & ~best.nonfinite)

    def refine(loop: Any) -> Any:
        rounds, edges, _ = loop
        cells = _fit_cells(logdensity, edges)
        return rounds + 1, _even_out(cells, skeleton, tolerance), cells

    edges = _first_edges(support, center, scale, num_cells)
    skeleton = edges[np.linspace(0, num_cells, num_cells // 8 + 1).round().astype(int)]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _fit_cells(logdensity, edges)))
    cells = jax.lax.while_loop(unfinished, refine, (0, edges, nothing))[2]

    ends = edges[np.array([0, -1])]
    reach = jnp.where(jnp.isfinite(support), jnp.abs(support - ends), ends[1] - ends[0])
    beyond = (cells.end_densities * reach).sum()  # the order of the mass that the table leaves out
    error = jnp.maximum(cells.errors.max(), beyond)
    improper = ~(jnp.isfinite(cells.log_total) & (beyond < 0.01))
    return TabulatedQuantile(
        logdensity,
        support,
        running_total(cells.masses),
        cells.coefficients,
        cells.log_total,
        error,
        cells.nonfinite,
        improper,
        ~(error <= tolerance),
    )


def _first_edges(support: jax.Array, center: Any, scale: Any, num_cells: int) -> jax.Array:
    """Even cells in the middle, growing geometrically towards infinite ends and shrinking towards finite."""
    (lower, upper), precision = support, jnp.finfo(support.dtype)
    depth = 70 if precision.bits == 64 else 30
    even = np.linspace(-1, 1, num_cells + 1)
    growth = np.exp(depth * (0.2 * even + 0.8 * even**3))
    spread, growth = (growth - 1 / growth).astype(support.dtype) / 2, growth.astype(support.dtype)
    has_lower, has_upper = jnp.isfinite(support)
    width = upper - lower
    within = jnp.where(even < 0, lower + width * (growth / (1 + growth)), upper - width / (1 + growth))
    around = scale * spread if center is None else center + scale * spread
    edges = jnp.select(
        [has_lower & has_upper, has_lower, has_upper],
        [within, lower + scale * growth, upper - scale * growth[::-1]],
        around,
    )
    if center is not None:  # the ends keep half of the edges
        edges = jnp.sort(jnp.where(np.arange(num_cells + 1) % 2, around, edges).at[-1].set(edges[-1]))
    # A density may have a pole at an end, so it is never evaluated there.
    margin = jnp.where(jnp.isfinite(support), jnp.abs(support) * precision.eps, 0)
    return jnp.clip(edges, lower + margin[0], upper - margin[1]).astype(support.dtype)


@functools.cache
def _rule(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points on [0, 1], and the matrix from values there to integrals up to there."""
    order = 2 * _DEGREE
    nodes = -np.cos(np.pi * np.arange(order + 1) / order)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, order)), lbnd=-1)
    integrals = chebyshev.chebvander(nodes, order + 1) @ series / 2
    integrals[0] = 0
    return ((nodes + 1) / 2).astype(dtype)[:, None], integrals.astype(dtype)


def _fit_cells(logdensity: Any, edges: jax.Array) -> _Cells:
    nodes, integrals = _rule(edges.dtype)
    widths = jnp.diff(edges)
    points = jnp.minimum(edges[:-1] + widths * nodes, edges[1:])
    logs = log_values("logdensity", logdensity, points.ravel()).reshape(points.shape).astype(edges.dtype)
    top = logs.max()
    densities = jnp.exp(logs - top)
    passed = jnp.matmul(integrals, densities, precision="highest")
    shares, masses = passed / passed[-1], passed[-1] * widths

    inverse = _interpolate(shares[::2], nodes[::2])
    misfit = jnp.abs(functools.reduce(lambda x, term: x * shares[1::2] + term, inverse) - nodes[1::2]).max(0)
    smooth = misfit < 0.01
    line = np.eye(_DEGREE + 1, dtype=edges.dtype)[-2, :, None]
    coefficients = (jnp.where(smooth, inverse, line) * widths).at[-1].set(edges[:-1])

    hidden = _hidden_peaks(logs)
    ceiling = jnp.maximum(densities.max(0), jnp.exp(jnp.minimum(hidden - top, 0)))
    rounding = 2 * jnp.finfo(edges.dtype).eps * jnp.maximum(jnp.abs(edges[:-1]), jnp.abs(edges[1:]))
    slack = jnp.where(smooth & (hidden == -jnp.inf), misfit, 1) * widths
    total = masses.sum()
    ends = jnp.stack([densities[0, 0], densities[-1, -1]])
    broken = ~jnp.all(logs < jnp.inf)
    errors, raw = (jnp.maximum(slack - allowance, 0) * ceiling / total for allowance in (rounding, 0))
    return _Cells(
        edges, masses / total, coefficients, errors, raw, ends / total, top + jnp.log(total), broken
    )


def _interpolate(abscissas: jax.Array, ordinates: Any) -> jax.Array:
    """For each column, the polynomial through its points: Newton's form, multiplied out."""
    differences, newton = jnp.broadcast_to(ordinates, abscissas.shape), []
    for order in range(1, len(abscissas)):
        differences = jnp.diff(differences, axis=0) / (abscissas[order:] - abscissas[:-order])
        newton.append(differences[:1])
    polynomial = newton.pop()
    for root, term in zip(abscissas[-2::-1], [*newton[::-1], jnp.zeros_like(polynomial)], strict=True):
        polynomial = jnp.concatenate([polynomial, term]) - root * jnp.pad(polynomial, ((1, 0), (0, 0)))
    return polynomial


def _hidden_peaks(logs: jax.Array) -> jax.Array:
    """How high the log density may rise between a cell's points, where it has an unresolved maximum.

    A distant, narrow mode shows only as a bump in logarithms that are all hugely negative.
    """

    def rise(before: jax.Array, here: jax.Array, after: jax.Array) -> jax.Array:
        drop = here - jnp.minimum(before, after)
        peak = (here >= jnp.maximum(before, after)) & (drop > 2) & (drop < jnp.inf)
        return jnp.where(peak, here + 4 * drop, -jnp.inf)

    # The ends go apart, as joining the neighbouring cells' points on would copy the whole table twice.
    first = rise(jnp.roll(logs[-2], 1), logs[0], logs[1])
    last = rise(logs[-2], logs[-1], jnp.roll(logs[1], -1))
    return jnp.maximum(rise(logs[:-2], logs[1:-1], logs[2:]).max(0), jnp.maximum(first, last))


def _even_out(cells: _Cells, skeleton: jax.Array, tolerance: Any) -> jax.Array:
    """New edges, given that a cell's error falls with the eighth power of its width.

    Some edges stay, or one cell would swallow a tail of many orders of magnitude: the skeleton's, and
    those at which the width jumps the most.
    """
    interior = cells.edges[1:-1]
    jumps = jnp.abs(jnp.diff(jnp.log(jnp.diff(cells.edges).astype(jnp.float32))))
    free = jnp.isfinite(jumps) & (pick(skeleton, locate(skeleton, interior) + 1) != interior)
    kept = jnp.concatenate(
        [skeleton, interior[jax.lax.top_k(jnp.where(free, jumps, 0), len(skeleton) // 2)[1]]]
    )
    excess = jnp.maximum(cells.errors / tolerance, jnp.minimum(cells.raw_errors / tolerance, 1))
    need = jnp.sqrt(jnp.sqrt(jnp.sqrt(excess)))
    totals = running_total(need + 0.1 * need.mean())  # no cell grows so fast that it forgets what it saw
    targets = totals[-1] * np.linspace(0, 1, len(totals) - len(kept) + 2, dtype=totals.dtype)[1:-1]
    cell = locate(totals, targets)
    share = (targets - pick(totals, cell)) / pick(jnp.diff(totals), cell)
    inner = pick(cells.edges, cell) + share * pick(jnp.diff(cells.edges), cell)
    return sort_floats(jnp.concatenate([kept, jnp.clip(inner, skeleton[0], skeleton[-1])]))
