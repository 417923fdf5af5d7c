"""A layer for effects that the data tie together densely, as they do the innovations of a series.

Under a non-centred prior their precision is I + σ² LᵀL. Its eigenvectors, the modes, do not depend on σ and
hardly on a persistence, and only its largest eigenvalues are far from 1. So the stiffest modes are taken as
independent normals given a few hubs, and the rest are left as they are.
"""

from typing import Any, NamedTuple

import numpy as np

from mcjax.core.pytree import namespace
from mcjax.geometry import factors
from mcjax.geometry.layer import product

_KNEE = 2.0  # sds of a hub. Beyond, either side has a rate of its own, as where a persistence saturates


class Modes(NamedTuple):
    """(x − centre) / (unit × exp(stretch · f)) is z, but along each mode it is a = (shift + √P z) / P.

    P = prior + data, and shift = weights · (1, data, gain × f), where f is the `features` of the hubs,
    data = exp(rates · f) and gain = exp(rates · shares × f). That is exact if σ L a is seen through normal
    noise. The methods take NumPy's or JAX's arrays, as (coordinate, point).
    """

    centre: Any
    unit: Any
    """These are 0 and 1 for all but the effects."""
    is_effect: Any
    basis: Any
    """As (coordinate, mode): orthonormal, and 0 for all but the effects."""
    hubs: Any
    hub_centre: Any
    hub_unit: Any
    reach: Any
    """In hub units. Beyond, the layer changes no more."""
    shares: Any
    """1 for the scale of the noise, and ½ for any other feature."""
    stretch: Any
    """Where the prior is centred, this takes its scale out of the effects."""
    prior: Any
    rates: Any
    weights: Any
    """These two are (term, mode)."""

    @property
    def effects(self) -> np.ndarray:
        return np.flatnonzero(self.is_effect)

    @property
    def scales(self) -> np.ndarray:
        return self.hubs[(self.rates.any(1) | (self.stretch != 0))[1 : 1 + len(self.hubs)]]

    def __call__(self, free: Any) -> tuple[Any, Any]:
        """`forward` for one point, or for rows of them."""
        layer, xp = self._as(free), namespace(free)
        precision, shift, *_ = layer.conditional(features := layer.features(free))
        white, (units, log_volume) = product(free, layer.basis), layer._units(features)
        centred = free + product((shift + precision**0.5 * white) / precision - white, layer.basis.T)
        return layer.centre + units * centred, log_volume - xp.log(precision).sum(-1) / 2

    def forward(self, free: Any) -> tuple[Any, Any]:
        """x, and the log of the Jacobian's determinant."""
        point, log_jacobian = self(free.T)
        return point.T, log_jacobian

    def inverse(self, point: Any) -> Any:
        layer = self._as(point)
        precision, shift, *_ = layer.conditional(features := layer.features(point.T))
        along = product(centred := (point.T - layer.centre) / layer._units(features)[0], layer.basis)
        return (centred + product((precision * along - shift) / precision**0.5 - along, layer.basis.T)).T

    def pull_back(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and the gradient of its log density, from x and that of x's."""
        features, along, slopes = self.projected(point, gradient)
        precision, shift, data, gain = self.conditional(features)
        pulled = gradient.T * self._units(features)[0] + (slopes / precision**0.5 - slopes) @ self.basis.T
        in_shift = slopes / precision
        in_data = (in_shift * (self.weights[1] - (along + shift / precision) / 2) - 0.5 / precision) * data
        in_features = in_data @ self.rates.T + (in_shift * gain) @ self.weights[2:].T
        in_features += (in_shift * gain * (features @ self.weights[2:])) @ self.rates.T * self.shares
        in_features += ((gradient.T * (point.T - self.centre) + 1) @ self.is_effect)[:, None] * self.stretch
        (straight, bent), (in_straight, in_bent) = (np.split(x[:, 1:], 2, 1) for x in (features, in_features))
        in_hubs = (in_straight + in_bent * straight / (bent + _KNEE)) * (1 - (straight / self.reach) ** 2)
        pulled[:, self.hubs] += in_hubs / self.hub_unit
        return self.inverse(point), pulled.T

    def misfits(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """(z + the gradient in z)², as (mode, point)."""
        return self.residuals(*self.projected(point, gradient)).T ** 2

    def features(self, rows: Any) -> Any:
        """1, the standardised hubs, and a hyperbola in each."""
        xp, hubs = namespace(rows), (rows[..., self.hubs] - self.hub_centre) / self.hub_unit
        hubs = self.reach * xp.tanh(hubs / self.reach)
        return xp.concatenate([xp.ones_like(hubs[..., :1]), hubs, (_KNEE**2 + hubs**2) ** 0.5 - _KNEE], -1)

    def conditional(self, features: Any) -> tuple[Any, Any, Any, Any]:
        """P, shift, data and gain, each as (..., mode)."""
        data, gain = (factors.from_logs(product(f, self.rates)) for f in (features, features * self.shares))
        shift = self.weights[0] + self.weights[1] * data + gain * product(features, self.weights[2:])
        return self.prior + data, shift, data, gain

    def projected(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features, a, and the gradient in a, with the points as rows."""
        units = self._units(features := self.features(point.T))[0]
        return features, ((point.T - self.centre) / units) @ self.basis, (gradient.T * units) @ self.basis

    def residuals(self, features: np.ndarray, along: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        precision, shift, *_ = self.conditional(features)
        return (slopes + precision * along - shift) / precision**0.5

    def _units(self, features: Any) -> tuple[Any, Any]:
        """Of each coordinate, and the log of their product."""
        xp, factor = namespace(features), factors.from_logs((features * self.stretch).sum(-1))
        units = self.unit * xp.where(self.is_effect, factor[..., None], 1)
        return units, xp.log(self.unit).sum() + self.is_effect.sum(dtype=factor.dtype) * xp.log(factor)

    def _as(self, like: Any) -> "Modes":
        xp = namespace(like)
        return Modes(*(xp.asarray(x, like.dtype if x.dtype.kind == "f" else None) for x in self))
