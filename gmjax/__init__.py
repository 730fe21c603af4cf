"""Bayesian filtering with Gaussian mixtures, in JAX."""

from . import problems
from ._numerics.status import Fault, FilterError, Status
from .densities.dirac_mixture import DiracMixture
from .densities.gaussian_mixture import GaussianMixture, gaussian
from .densities.isd import isd
from .filters.agsf import AGSF
from .filters.base import FilterState
from .filters.ekf import EKF
from .filters.gsf import GSF
from .filters.run import FilterResult, run_filter
from .filters.ukf import UKF
from .models.forms import Additive, Likelihood, NonAdditive
from .models.simulate import simulate
from .models.state_space import StateSpaceModel
from .propagation.linearized import Linearized
from .propagation.sigma_points import Cubature, GaussHermite, Unscented
from .reshaping.merge import Merge
from .reshaping.resample import Resample
from .reshaping.rho import CurvatureRho
from .reshaping.split import MatchedSplit, RandomSplit

__all__ = [
    "AGSF",
    "Additive",
    "Cubature",
    "CurvatureRho",
    "DiracMixture",
    "EKF",
    "Fault",
    "FilterError",
    "FilterResult",
    "FilterState",
    "GSF",
    "GaussHermite",
    "GaussianMixture",
    "Likelihood",
    "Linearized",
    "MatchedSplit",
    "Merge",
    "NonAdditive",
    "RandomSplit",
    "Resample",
    "StateSpaceModel",
    "Status",
    "UKF",
    "Unscented",
    "gaussian",
    "isd",
    "problems",
    "run_filter",
    "simulate",
]
