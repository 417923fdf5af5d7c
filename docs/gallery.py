"""Draw the picture in plots.md. Run it as `python docs/gallery.py`."""

import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import mcjax
from mcjax import plot, smc


def banana(x: Any) -> Any:
    return -jnp.square(x[0]) / 2 - 2 * jnp.square(x[1] - x[0] ** 2 / 2)


# The steps are too long on purpose, to show what trouble looks like.
warnings.simplefilter("ignore", mcjax.SamplingWarning)
rng = np.random.default_rng(0)
chains = mcjax.run(mcjax.HMC(banana, 0.45, 5), rng.normal(size=(64, 2)), 0, num_draws=300, burn_in=50)
level = rng.normal(size=60).cumsum()
series = level + 2 * rng.normal(size=60)
model = mcjax.targets.LinearGaussian.local_level(1.0, 4.0)
filtered = smc.run_filter(smc.ParticleFilter(model, series), 0)

figure = Figure(figsize=(11, 6), layout="constrained")
axes = figure.subplots(2, 3).ravel()
plot.trace(chains, "x[0]", ax=axes[0])
plot.running_mean(chains, "x[1]", truth=0.5, ax=axes[1])
plot.pairs(chains, ax=axes[2])
plot.density_path(chains, logdensity=banana, num_steps=25, ax=axes[3])
plot.filter_bands(filtered, truth=level, observations=series, ax=axes[4])
plot.weights(filtered, ax=axes[5])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=75)
