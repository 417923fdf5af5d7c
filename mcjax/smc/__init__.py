"""Sequential Monte Carlo: resampling, filters, smoothers, samplers and particle MCMC."""

from mcjax.core.resampling import resample, resample_conditional

__all__ = ["resample", "resample_conditional"]
