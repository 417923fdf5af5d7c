"""Mixtures of Gaussian, binomial and Poisson components."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlog1py, xlogy

from mcjax.core import checks, random
from mcjax.core.pytree import Scalar, namespace, pytree_dataclass, settle, static
from mcjax.core.random import Key
from mcjax.targets.gamma import draw_gamma, draw_log_gamma
from mcjax.targets.mixture_model import MixtureModel, Position
from mcjax.targets.observations import as_counts, as_data, settle_real


def _with_ones(*columns: Any) -> Any:
    xp = namespace(columns)
    return xp.stack([xp.ones_like(columns[0]), *columns], axis=1)


def _log_gamma_prior(values: jax.Array, shape: Any, rate: Any) -> jax.Array:
    return jnp.sum(jnp.where(values > 0, xlogy(shape - 1, values) - rate * values, -jnp.inf))


@pytree_dataclass
class GaussianMixture(MixtureModel):
    """Components N(μₖ, 1/τₖ), with μₖ ~ N(prior_mean, prior_scale²) and τₖ ~ Gamma(prior_shape, prior_rate).

    A position holds `labels`, `weights`, `means` and `precisions`. Each prior takes one number, or one
    for each component. By default prior_mean and prior_scale are the data's mean and standard deviation,
    and prior_rate makes a component about 1 / num_components as wide as the data.

    >>> model = GaussianMixture([-5.2, -4.7, 5.1], num_components=2)
    >>> draw = {"labels": [1, 1, 0], "weights": [0.3, 0.7], "means": [5.0, -5.0], "precisions": [1.0, 2.0]}
    >>> model.relabel(draw)["labels"].tolist()
    [0, 0, 1]
    """

    data: Any
    num_components: int = static()
    _: KW_ONLY
    concentration: Scalar = 1.0
    prior_mean: Any = None
    prior_scale: Any = None
    prior_shape: Any = 2.0
    prior_rate: Any = None

    _parameters = ("means", "precisions")

    def __post_init__(self) -> None:
        data, count = as_data("data", self.data), checks.count("num_components", self.num_components)
        defaults = {"prior_mean": data.mean(), "prior_scale": data.std(), "prior_rate": data.var() / count**2}
        settle(
            self,
            data=data,
            **{name: value for name, value in defaults.items() if getattr(self, name) is None},
        )
        settle_real(self, "prior_mean")
        self._check("prior_scale", "prior_shape", "prior_rate")

    def density(self, draws: Position, points: Any) -> np.ndarray:
        """The posterior mean of the mixture's density at each point. It needs no relabelling."""
        weights, means, precisions = (np.ravel(draws[name]) for name in ("weights", "means", "precisions"))
        heights = weights * np.sqrt(precisions / (2 * np.pi)) * self.num_components / weights.size
        return np.vectorize(lambda x: heights @ np.exp(-precisions * (x - means) ** 2 / 2))(points)

    def _statistics(self) -> Any:
        return _with_ones(self.data)

    def _loglikelihoods(self, position: Position, rows: Any) -> jax.Array:
        precisions = position["precisions"]
        return (jnp.log(precisions) - precisions * (rows[..., 1, None] - position["means"]) ** 2) / 2

    def _log_prior(self, position: Position) -> jax.Array:
        of_means = -jnp.sum(((position["means"] - self.prior_mean) / self.prior_scale) ** 2) / 2
        return of_means + _log_gamma_prior(position["precisions"], self.prior_shape, self.prior_rate)

    def _draw_components(self, position: Position, key: Key) -> Position:
        (sizes, sums), (mean_key, precision_key) = self._totals(position["labels"]), random.split(key)
        total = sizes * position["precisions"] + self.prior_scale**-2
        center = (sums * position["precisions"] + self.prior_mean / self.prior_scale**2) / total
        means = center + random.normal(mean_key, center.shape) / jnp.sqrt(total)
        squares = jnp.sum((self.data[:, None] - means) ** 2, axis=0, where=self._members(position["labels"]))
        precisions = draw_gamma(self.prior_shape + sizes / 2, self.prior_rate + squares / 2, precision_key)
        return {"means": means, "precisions": precisions}

    def _guess_components(self, rows: jax.Array) -> Position:
        return {"means": rows[:, 1], "precisions": rows[:, 0] * self.prior_shape / self.prior_rate}


@pytree_dataclass
class BinomialMixture(MixtureModel):
    """Components Binomial(trials, pₖ), with pₖ ~ Beta(prior_successes, prior_failures).

    A position holds `labels`, `weights` and `probabilities`. `trials` is one number, or one for each datum.

    >>> model = BinomialMixture([0, 1, 9, 10], trials=10, num_components=2)
    >>> [part.block.names for part in model.kernel().kernels]
    ['labels', 'weights', ('probabilities',)]
    """

    successes: Any
    trials: Any
    num_components: int = static()
    _: KW_ONLY
    concentration: Scalar = 1.0
    prior_successes: Any = 1.0
    prior_failures: Any = 1.0

    _parameters = ("probabilities",)

    def __post_init__(self) -> None:
        successes = as_counts("successes", self.successes)
        trials = as_counts(
            "trials", self.trials if np.ndim(self.trials) else self.trials * np.ones(len(successes))
        )
        if trials.shape != successes.shape:
            raise ValueError(f"trials has {len(trials)} entries, but successes has {len(successes)}.")
        if not checks.is_traced((successes, trials)) and np.any(successes > trials):
            raise ValueError(
                f"successes exceeds trials at index {checks.list_some(np.flatnonzero(successes > trials))}."
            )
        settle(self, successes=successes, trials=trials)
        self._check("prior_successes", "prior_failures")

    def _statistics(self) -> Any:
        return _with_ones(self.successes, self.trials - self.successes)

    def _loglikelihoods(self, position: Position, rows: Any) -> jax.Array:
        p = position["probabilities"]
        return xlogy(rows[..., 1, None], p) + xlog1py(rows[..., 2, None], -p)

    def _log_predictive(self, position: Position, row: jax.Array, totals: jax.Array) -> jax.Array:
        a, b = self.prior_successes + totals[1], self.prior_failures + totals[2]
        return _log_rising(a, row[1]) + _log_rising(b, row[2]) - _log_rising(a + b, row[1] + row[2])

    def _log_prior(self, position: Position) -> jax.Array:
        p = position["probabilities"]
        terms = xlogy(self.prior_successes - 1, p) + xlog1py(self.prior_failures - 1, -p)
        return jnp.sum(jnp.where((p > 0) & (p < 1), terms, -jnp.inf))

    def _draw_components(self, position: Position, key: Key) -> Position:
        _, successes, failures = self._totals(position["labels"])
        shapes = jnp.stack([self.prior_successes + successes, self.prior_failures + failures])
        first, second = draw_log_gamma(shapes, key)
        limits = jnp.finfo(position["probabilities"].dtype)
        return {"probabilities": jnp.clip(jax.nn.sigmoid(first - second), limits.tiny, 1 - limits.epsneg)}

    def _guess_components(self, rows: jax.Array) -> Position:
        return {"probabilities": (rows[:, 1] + 0.5) / (rows[:, 1] + rows[:, 2] + 1)}


@pytree_dataclass
class PoissonMixture(MixtureModel):
    """Components Poisson(λₖ), with λₖ ~ Gamma(prior_shape, prior_rate).

    A position holds `labels`, `weights` and `rates`. By default, prior_rate gives λₖ about the data's mean.

    >>> model = PoissonMixture([0, 1, 19, 25], 2)
    >>> float(model.coclustering({"labels": np.array([[0, 0, 1, 1], [1, 0, 0, 0]])})[0, 1])
    0.5
    """

    counts: Any
    num_components: int = static()
    _: KW_ONLY
    concentration: Scalar = 1.0
    prior_shape: Any = 1.0
    prior_rate: Any = None

    _parameters = ("rates",)

    def __post_init__(self) -> None:
        settle(self, counts=as_counts("counts", self.counts))
        if self.prior_rate is None:
            settle(
                self, prior_rate=checks.positive("prior_shape", self.prior_shape) / (self.counts.mean() + 0.5)
            )
        self._check("prior_shape", "prior_rate")

    def _statistics(self) -> Any:
        return _with_ones(self.counts)

    def _loglikelihoods(self, position: Position, rows: Any) -> jax.Array:
        return xlogy(rows[..., 1, None], position["rates"]) - position["rates"]

    def _log_predictive(self, position: Position, row: jax.Array, totals: jax.Array) -> jax.Array:
        shape, rate = self.prior_shape + totals[1], self.prior_rate + totals[0]
        return _log_rising(shape, row[1]) - shape * jnp.log1p(1 / rate) - row[1] * jnp.log1p(rate)

    def _log_prior(self, position: Position) -> jax.Array:
        return _log_gamma_prior(position["rates"], self.prior_shape, self.prior_rate)

    def _draw_components(self, position: Position, key: Key) -> Position:
        sizes, sums = self._totals(position["labels"])
        return {"rates": draw_gamma(self.prior_shape + sums, self.prior_rate + sizes, key)}

    def _guess_components(self, rows: jax.Array) -> Position:
        return {"rates": rows[:, 1] + 0.5}


def _log_rising(x: jax.Array, n: jax.Array) -> jax.Array:
    """log Γ(x + n) − log Γ(x). For large x, Stirling's series avoids a difference that float32 would lose."""
    stirling = (x - 0.5) * jnp.log1p(n / x) + n * (jnp.log(x + n) - 1) - n / (12 * x * (x + n))
    return jnp.where(x > 500, stirling, gammaln(x + n) - gammaln(x))
