"""Dispersed starting points for `sample`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.core import checks, random
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, named_leaves, ravel, unravel_like
from mcjax.core.transforms import Constrain, align
from mcjax.driver.chains import nonfinite_starts

_RADIUS = 2.0
_STEEP = 1e6
_WIDE_ATTEMPTS, _ATTEMPTS = 10, 70


def centre_of(position: PyTree, constraints: Any) -> tuple[PyTree, Constrain | None]:
    """The user's position in unconstrained coordinates, and the map back."""
    arrays = as_arrays(position)
    if all(leaf.dtype.kind in "iub" for leaf in jax.tree.leaves(arrays)):
        position = jax.tree.map(
            np.asarray, arrays
        )  # jnp.array([0, 0]) gives a shape, not a discrete variable
    centre = jax.tree.map(np.asarray, as_arrays(position, continuous=True))
    _require_finite(centre, "{} is not finite. Give a point near which the chains can start.")
    if constraints is None:
        return centre, None
    constrain = Constrain(align(constraints, centre))
    centre = jax.tree.map(np.asarray, jax.jit(Constrain.inverse)(constrain, centre))
    _require_finite(
        centre,
        "{} breaks its constraint. Give a value on the natural scale, strictly inside the set: such as 1 "
        "for Positive, equal shares for Simplex, or np.eye(d) for CorrelationCholesky.",
    )
    return centre, constrain


def _require_finite(position: PyTree, message: str) -> None:
    for name, leaf in named_leaves(position, root="position").items():
        if not np.isfinite(leaf).all():
            raise ValueError(
                message.format(name if name.startswith("position") else f"position's entry {name}")
            )


def _offsets(key: np.ndarray, chains: np.ndarray, attempt: int, dimension: int) -> np.ndarray:
    streams = random.fold_words(random.fold_words(key, chains), attempt)
    return _RADIUS * (2 * random.host_uniform(streams, dimension) - 1)


def dispersed(centre: PyTree, key: np.ndarray, num_chains: int) -> PyTree:
    """Uniform within 2 of the centre in each coordinate."""
    point = ravel(centre)
    return unravel_like(centre)(point + _offsets(key, np.arange(num_chains), 0, point.size))


def finite_states(init: Callable[[PyTree], Any], centre: PyTree, starts: PyTree, key: np.ndarray) -> Any:
    """`init(starts)`, after drawing again the starts where the density or its gradient is not finite.

    Later attempts close in on the centre, or on a chain that has found the support.
    """
    point, points = ravel(centre), np.array(ravel(starts, batch_axes=1), float)
    for attempt in range(1, _ATTEMPTS + 1):
        states = init(unravel_like(centre)(points))
        cache, failed = nonfinite_starts(states)
        if not cache:
            return _approached(init, centre, points, states)
        anchors, sound = point, np.setdiff1d(np.arange(len(points)), failed)
        if attempt > _WIDE_ATTEMPTS and len(sound):
            anchors = points[sound[failed % len(sound)]]
        shrinkage = 0.5 ** max(attempt - _WIDE_ATTEMPTS, 0)
        points[failed] = anchors + shrinkage * _offsets(key, failed, attempt, point.size)
    what = "log density" if cache == "logdensity" else "gradient of the log density"
    raise ValueError(
        f"The {what} is not finite at position, nor at any of {_ATTEMPTS} starts around it (chain "
        f"{checks.list_some(failed)}). Give a position inside the support or use constraints=, and "
        "check the data for NaN (one hidden by jnp.where still spoils the gradient)."
    )


def _approached(init: Callable[[PyTree], Any], centre: PyTree, points: np.ndarray, states: Any) -> Any:
    """Walk uphill by the gradient's signs alone, as Rprop does, where a sampler would be slow or unsafe.

    Those are the coordinates in which all chains lie to one side of the mass, perhaps far down a heavy
    tail; and cliffs such as −exp(100 x), where the energy gained by climbing would pay for any blunder
    in the other coordinates. A coordinate stops once it has overshot and a stride gains little.
    """
    if not hasattr(states.state, "gradient"):
        return states
    gradients, levels = ravel(states.state.gradient, batch_axes=1).astype(float), states.state.logdensity
    one_sided = (np.abs(np.sign(gradients).sum(0)) == len(points)) & (len(points) >= 8)
    walking, overshot = one_sided | (np.abs(gradients) > _STEEP), np.zeros(points.shape, bool)
    if not walking.any():
        return states
    unravel, strides = unravel_like(centre), np.full(points.shape, 0.1)
    for _ in range(_ATTEMPTS):
        moves = np.sign(gradients) * strides * walking
        trial = init(unravel(points + moves))
        better = trial.state.logdensity > levels
        better[nonfinite_starts(trial)[1]] = False
        found = ravel(trial.state.gradient, batch_axes=1)
        onward = np.sign(found) == np.sign(gradients)
        strides *= np.where(onward & better[:, None], np.where(overshot, 1.2, 2), 0.5) ** walking
        overshot |= ~onward | ~better[:, None]
        points[better] += moves[better]
        gradients[better], levels = found[better], np.where(better, trial.state.logdensity, levels)
        walking = (walking & ~(overshot & (np.abs(gradients) * strides < 0.1))) | (np.abs(gradients) > _STEEP)
        if not walking.any():
            break
    return init(unravel(points))
