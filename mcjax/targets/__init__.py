"""Standard targets and models, with their exact answers."""

from mcjax.targets.densities import Banana, Funnel, Gaussian, MixtureDensity
from mcjax.targets.logistic import LogisticRegression
from mcjax.targets.multimodal import DoubleWell, Orion, TwoDisks
from mcjax.targets.target import Target

__all__ = [
    "Banana",
    "DoubleWell",
    "Funnel",
    "Gaussian",
    "LogisticRegression",
    "MixtureDensity",
    "Orion",
    "Target",
    "TwoDisks",
]
