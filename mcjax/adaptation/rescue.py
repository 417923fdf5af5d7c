"""The rule that tells whether chains are still on their way, and which are stuck where no mass is."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mcjax.adaptation.rule import Advice, Chains, Rule, median, when
from mcjax.core.pytree import namespace, size
from mcjax.core.tunable import Settings, setting

_FIRST_RESCUE = 2  # windows. Sooner, a chain's mean density says more of its start than of its mode
_CLIMBING = 20  # a chain that would close its gap within so many windows may be heading for a mode of its own


class Watch(NamedTuple):
    """For each chain, its mean log density in the last window, and sums over the current one."""

    previous: Any
    logdensity: Any
    squared_force: Any = None
    virial: Any = None
    """−(x − centre)·gradient. At equilibrium its mean is the dimension, whatever the target."""

    @classmethod
    def start(cls, logdensity: Any, force: Any) -> "Watch":
        xp = namespace(logdensity)
        zeros = xp.zeros(len(logdensity))
        watch = cls(xp.asarray(logdensity, float), zeros)
        return watch if force is None else watch._replace(squared_force=xp.zeros_like(force), virial=zeros)


@dataclasses.dataclass(frozen=True)
class Rescue(Rule):
    """Repeat a window while the chains drift, and move any that is stuck without mass to another's state.

    A low density alone proves nothing, since a wide mode has a low density and may hold most of the mass.
    So each chain estimates the log mass around it, as its mean log density plus the entropy that the size
    of its gradients implies, and is given up only when that falls short by far more than it can err.
    """

    def suits(self, chains: Chains) -> bool:
        return chains.log_paces is not None and np.ndim(setting(chains.states, "logdensity")) == 1

    def init(self, chains: Chains) -> tuple[Watch, Settings]:
        return Watch.start(chains.states.logdensity, chains.gradients), {}

    def update(self, memory: Watch, chains: Chains) -> tuple[Watch, Advice]:
        xp, stage, gradients = chains.xp, chains.stage, chains.gradients
        watch, itself = (
            memory._replace(logdensity=memory.logdensity + chains.states.logdensity),
            xp.arange(chains.num_chains),
        )
        if gradients is not None:
            virial = xp.einsum("ij,ij->i", chains.positions.mean(0) - chains.positions, gradients)
            squares = chains.metric_of(chains.mover).force(gradients) ** 2
            watch = watch._replace(squared_force=watch.squared_force + squares, virial=watch.virial + virial)

        def close(now: tuple[Watch, Any, Any]) -> tuple[Watch, Any, Any]:
            sources, drifting = review(watch, stage.length, size(chains.states.position) // chains.num_chains)
            sources = xp.where(stage.window >= _FIRST_RESCUE, sources, itself)
            return (
                Watch.start((watch.logdensity / stage.length)[sources], watch.squared_force),
                sources,
                drifting,
            )

        watch, sources, drifting = when(stage.ends_window, close, (watch, itself, xp.asarray(False)))
        return watch, Advice({}, repeat=drifting, sources=sources)


def review(watch: Watch, num_steps: Any, dimension: int) -> tuple[Any, Any]:
    """For each chain, the one to go on from (itself, unless stuck); and whether any still drifts."""
    xp = namespace(watch.logdensity)
    level, sources = watch.logdensity / num_steps, xp.arange(len(watch.logdensity))
    gain, noise = level - watch.previous, dimension**0.5  # of a difference of log densities, at equilibrium
    stuck, is_hot = xp.zeros(len(level), bool), False
    if watch.squared_force is not None:
        stuck, donors = _stuck(watch, level, dimension)
        sources, is_hot = xp.where(stuck, donors, sources), _is_hot(watch.virial / (num_steps * dimension))
    gain = xp.where(stuck, 0, gain)
    return sources, xp.any(stuck) | is_hot | _is_shifting(gain, noise) | _is_catching_up(level, gain, noise)


def _stuck(watch: Watch, level: Any, dimension: int) -> tuple[Any, Any]:
    """Which chains have no mass around them, and for each chain one that has."""
    xp = namespace(level)
    # The floor stops a flat stretch from claiming infinite mass.
    squares = xp.maximum(watch.squared_force, 1e-6 * median(xp, watch.squared_force) + 1e-30)
    mass = level - xp.log(squares).sum(1) / 2
    best, margin = xp.argmax(mass), 25 + 5 * dimension
    gap, sound = xp.minimum(mass[best] - mass, level[best] - level), mass > mass[best] - margin
    donors = xp.argsort(~sound, stable=True)[xp.arange(len(level)) % xp.maximum(sound.sum(), 1)]
    return (gap > margin) & (level - watch.previous < gap / _CLIMBING), donors


def _is_hot(heat: Any) -> Any:
    """A slow slide down a heavy tail shows in the virial long before it shows in the density."""
    return (len(heat) >= 8) & (heat.mean() > 1.2 + 3 * heat.std() / len(heat) ** 0.5)


def _is_shifting(gain: Any, noise: float) -> Any:
    """The typical chain's density has changed since the last window."""
    return abs(median(namespace(gain), gain)) > 0.5 + 4 * noise / len(gain) ** 0.5


def _is_catching_up(level: Any, gain: Any, noise: float) -> Any:
    """The median has arrived, but chains far below it are still climbing."""
    lagging = level - gain / 2 < median(namespace(level), level) - 10 - 3 * noise
    return (gain * lagging).sum() > 2 * noise * lagging.sum() ** 0.5
