"""Fitting each mode as a normal given the hubs, by Levenberg and Marquardt's method."""

import numpy as np

from mcjax.geometry.fitting import Draws
from mcjax.geometry.modes import Modes

_POINTS, _TRIAL_MODES = 400, 6
_MOST_TURNS, _PROGRESS = 100, 0.99  # a mode is done when a turn leaves this share of its loss
_BY_MODE = ("basis", "prior", "rates", "weights")
_STRAY = 25.0  # times the median squared residual: a point's weight is then halved


def started(layer: Modes, draws: Draws, num_scales: int) -> Modes:
    """With what a few modes show: whether each scale is the noise's, and rates for all to start from.

    From rates of 0, the data's part of a soft mode's precision would be taken for the prior's.
    """
    few = np.unique(np.linspace(0, len(layer.prior) // 2, _TRIAL_MODES, dtype=int))
    trial = layer._replace(**{name: getattr(layer, name)[..., few] for name in _BY_MODE})

    def loss(one: Modes) -> float:
        return np.log(np.median(one.misfits(*draws), 1) + 1e-12).mean()

    best = fit(trial, draws, num_scales)
    for scale in range(1, 1 + num_scales):
        shares = np.where(np.arange(len(best.shares)) == scale, 1, best.shares)
        best = min(best, fit(trial._replace(shares=shares), draws, num_scales), key=loss)
    rates = layer.rates.copy()
    rates[1 : 1 + num_scales] = np.median(best.rates[1 : 1 + num_scales], 1)[:, None]
    return layer._replace(shares=best.shares, rates=rates)


def fit(layer: Modes, draws: Draws, num_scales: int) -> Modes:
    """From where the layer is, to each mode's least Fisher divergence. The first so many hubs are scales."""
    some = np.unique(np.linspace(0, draws.points.shape[1] - 1, _POINTS, dtype=int))
    (features, along, slopes), num_hubs = layer.projected(*draws.where(some)), len(layer.hubs)
    acting = np.r_[: 1 + num_scales, 1 + num_hubs : 1 + num_hubs + num_scales]

    def unpacked(rows: np.ndarray) -> Modes:
        rates = np.zeros((len(layer.rates), rows.shape[1]))
        rates[acting] = rows[1 : 1 + len(acting)]
        return layer._replace(prior=np.exp(rows[0]), rates=rates, weights=rows[1 + len(acting) :])

    # Where the data say little, these hold the prior's precision near 1 and the rates near 0.
    ridge = np.repeat([4, 0.01, 16, 1, 1e-3, 1], [1, 1, 2 * num_scales, 2, 1 + num_hubs, num_hubs])[:, None]

    def stepped(values: np.ndarray, damping: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next values, and the share of the loss that they leave."""
        given = features, along[:, modes], slopes[:, modes]
        errors = unpacked(values).residuals(*given)
        weights = 1 / (1 + errors**2 / (_STRAY * np.median(errors**2, 0) + 1e-300))
        penalties = ridge * (weights * errors**2).mean(0)
        jacobian = _jacobian(unpacked(values), *given[:2], errors, acting)
        weighted = jacobian * weights.T[:, None]
        gram, pull = (
            weighted @ jacobian.mT,
            weighted @ errors.T[..., None] + (penalties * values).T[..., None],
        )
        added = penalties + damping * gram.diagonal(0, 1, 2).T + 1e-30
        moved = values - np.linalg.solve(gram + added.T[..., None] * np.eye(len(values)), pull)[..., 0].T
        before, after = (
            (weights * own**2).sum(0) + (penalties * rows**2).sum(0)
            for rows, own in ((values, errors), (moved, unpacked(moved).residuals(*given)))
        )
        return moved, after / before

    values = np.concatenate([np.log(layer.prior)[None], layer.rates[acting], layer.weights])
    modes, damping = np.arange(len(layer.prior)), np.full(len(layer.prior), 0.01)
    for _ in range(_MOST_TURNS):
        moved, left = stepped(values[:, modes], damping[modes], modes)
        values[:, modes[left < 1]] = moved[:, left < 1]
        damping[modes] *= np.where(left < 1, 0.1, 10)
        if not len(modes := modes[~((left > _PROGRESS) & (left < 1)) & (damping[modes] < 100)]):
            break
    return unpacked(values)


def _jacobian(
    layer: Modes, features: np.ndarray, along: np.ndarray, errors: np.ndarray, acting: np.ndarray
) -> np.ndarray:
    """Of the residuals, as (mode, parameter, point)."""
    precision, _, data, gain = layer.conditional(features)
    root = precision**-0.5
    in_precision = along * root - errors / (2 * precision)
    in_data, in_gain = (
        (in_precision - root * layer.weights[1]) * data,
        root * gain * (features @ layer.weights[2:]),
    )
    rows = np.ascontiguousarray(
        np.transpose(
            [in_precision * layer.prior, -root, -root * data, in_data, in_gain, -root * gain], (2, 0, 1)
        )
    )
    in_rates = (rows[:, 3:4] - layer.shares[acting, None] * rows[:, 4:5]) * features.T[acting]
    return np.concatenate([rows[:, :1], in_rates, rows[:, 1:3], rows[:, 5:] * features.T], 1)
