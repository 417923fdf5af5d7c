"""One warning for a troubled run: the likeliest cause with its remedy, then the other symptoms in brief.

A check is a function from the `Evidence` to a cause in words, or None. It looks for its own grounds for
suspicion before it does anything dear. The first cause found is the diagnosis, so a check stands before
those whose signs its cause would also produce.
"""

from collections.abc import Callable

import numpy as np

from mcjax.core import checks
from mcjax.driver.evidence import Evidence
from mcjax.driver.improper import improper
from mcjax.driver.neck import missed_neck
from mcjax.driver.precision import coarse_grid, large_density, lost_in_float32, noisy_density

CHECKS: tuple[Callable[[Evidence], str | None], ...] = (
    improper,
    coarse_grid,
    large_density,
    noisy_density,
    lost_in_float32,
    missed_neck,
)


def diagnose(evidence: Evidence) -> None:
    """Warn once, if anything is wrong. When no check finds a cause, the first symptom stands for it."""
    with np.errstate(all="ignore"):  # a troubled run's numbers may be anything
        cause = next(filter(None, (check(evidence) for check in CHECKS)), None)
    symptoms = evidence.symptoms
    if cause is None and symptoms:
        cause, symptoms = str(symptoms[0]), symptoms[1:]
    if cause is not None:
        seen = "".join(f"\n- {symptom.finding}." for symptom in symptoms)
        checks.warn(f"{cause}\nAlso seen, and perhaps due to that:{seen}" if seen else cause)
