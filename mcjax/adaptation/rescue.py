"""Telling, window by window, whether chains are still on their way, and which are stuck where no mass is.

A low density alone proves nothing, since a wide mode has a low density and may hold most of the mass.
So each chain estimates the log mass around it, as its mean log density plus the entropy that the size
of its gradients implies, and is given up only when that falls short by far more than it can err.
"""

from typing import Any, NamedTuple

from mcjax.adaptation.step_size import flat
from mcjax.adaptation.tuner import median
from mcjax.core.pytree import namespace


class Watch(NamedTuple):
    """For each chain, sums over the current window, and its mean log density in the last one."""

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

    def observe(self, states: Any, force: Any) -> "Watch":
        watch = self._replace(logdensity=self.logdensity + states.logdensity)
        if force is None:
            return watch
        positions = flat(states.position)
        virial = namespace(force).einsum("ij,ij->i", positions.mean(0) - positions, flat(states.gradient))
        return watch._replace(squared_force=self.squared_force + force**2, virial=self.virial + virial)


def review(watch: Watch, num_steps: Any, dimension: int) -> tuple[Any, Any]:
    """For each chain, the one to go on from (itself, unless stuck); and whether any still drifts."""
    xp = namespace(watch.logdensity)
    level, chains = watch.logdensity / num_steps, xp.arange(len(watch.logdensity))
    gain, noise = (
        level - watch.previous,
        dimension**0.5,
    )  # of a difference of two log densities, at equilibrium
    stuck, sources, hot = xp.zeros(len(chains), bool), chains, False
    if watch.squared_force is not None:
        # The floor stops a flat stretch from claiming infinite mass.
        squares = xp.maximum(watch.squared_force, 1e-6 * median(xp, watch.squared_force) + 1e-30)
        mass = level - xp.log(squares).sum(1) / 2
        best, margin = xp.argmax(mass), 25 + 5 * dimension
        gap = xp.minimum(mass[best] - mass, level[best] - level)
        stuck = (gap > margin) & (gain < gap / 20)  # a climbing chain may be heading for a mode of its own
        sound = mass > mass[best] - margin
        donors = xp.argsort(~sound, stable=True)[chains % xp.maximum(sound.sum(), 1)]
        sources = xp.where(stuck, donors, chains)
        # A slow slide down a heavy tail shows here long before it shows in the density.
        heat = watch.virial / (num_steps * dimension)
        hot = (len(chains) >= 8) & (heat.mean() > 1.2 + 3 * heat.std() / len(chains) ** 0.5)
    gain = xp.where(stuck, 0, gain)
    lagging = (level + watch.previous) / 2 < median(xp, level) - 10 - 3 * noise
    catching_up = (gain * lagging).sum() > 2 * noise * xp.sqrt(lagging.sum())
    shifting = xp.abs(median(xp, gain)) > 0.5 + 4 * noise / len(chains) ** 0.5
    return sources, hot | catching_up | shifting | xp.any(stuck)
