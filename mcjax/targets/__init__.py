"""Standard targets and models, with their exact answers."""

from mcjax.core import boundary as _boundary
from mcjax.targets.change_point import ChangePoint
from mcjax.targets.densities import Banana, Funnel, Gaussian, MixtureDensity
from mcjax.targets.hard_disks import HardDisks
from mcjax.targets.ising import Ising
from mcjax.targets.localization import RangeLocalization
from mcjax.targets.logistic import LogisticRegression
from mcjax.targets.mean_field import MixtureMeanField, NormalMeanField
from mcjax.targets.missing_data import Linkage, MixtureLikelihood
from mcjax.targets.mixture_families import BinomialMixture, GaussianMixture, PoissonMixture
from mcjax.targets.multimodal import DoubleWell, Orion, TwoDisks
from mcjax.targets.normal_model import NormalModel
from mcjax.targets.probit import Probit
from mcjax.targets.state_space import LinearGaussian, PoissonTracking, StochasticVolatility
from mcjax.targets.target import Target

__all__ = [
    "Banana",
    "BinomialMixture",
    "ChangePoint",
    "DoubleWell",
    "Funnel",
    "Gaussian",
    "GaussianMixture",
    "HardDisks",
    "Ising",
    "LinearGaussian",
    "Linkage",
    "LogisticRegression",
    "MixtureDensity",
    "MixtureLikelihood",
    "MixtureMeanField",
    "NormalMeanField",
    "NormalModel",
    "Orion",
    "PoissonMixture",
    "PoissonTracking",
    "Probit",
    "RangeLocalization",
    "StochasticVolatility",
    "Target",
    "TwoDisks",
]

_boundary.guard(__name__)
