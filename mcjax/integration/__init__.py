"""Integrals and expectations with error bars. Every estimator returns an `mcjax.Estimate`."""

from mcjax.integration.chains import chain_average, score_control_variates
from mcjax.integration.importance import importance_resampling, importance_sampling, normalizing_constant
from mcjax.integration.pareto import pareto_smooth
from mcjax.integration.plain import expectation, integrate, ratio
from mcjax.integration.reduction import antithetic, control_variates, rao_blackwell
from mcjax.integration.sobol import quasi_monte_carlo
from mcjax.integration.strata import stratified
from mcjax.integration.tilting import tail_probability

__all__ = [
    "antithetic",
    "chain_average",
    "control_variates",
    "expectation",
    "importance_resampling",
    "importance_sampling",
    "integrate",
    "normalizing_constant",
    "pareto_smooth",
    "quasi_monte_carlo",
    "rao_blackwell",
    "ratio",
    "score_control_variates",
    "stratified",
    "tail_probability",
]
