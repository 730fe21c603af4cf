"""Bayesian filtering with Gaussian mixtures, in JAX."""

from . import plot, problems
from ._checks.accuracy import AccuracyWarning
from ._checks.precision import PrecisionWarning
from ._checks.status import Fault, FilterError, Status
from .blobs.resample import Blob, BlobResult, blob_resample
from .densities.dirac_mixture import DiracMixture
from .densities.gaussian_mixture import GaussianMixture, gaussian
from .densities.isd import isd
from .densities.lcd import lcd_distance
from .densities.root_mixture import RootMixture
from .filters.agsf import AGSF
from .filters.auxiliary import AuxiliaryFilter
from .filters.blob import BlobFilter
from .filters.bootstrap import BootstrapFilter
from .filters.ekf import EKF
from .filters.engmf import EnGMF
from .filters.enkf import EnKF
from .filters.gsf import GSF
from .filters.imm import IMM
from .filters.moment import MomentFilter
from .filters.progressive import ProgressiveFilter
from .filters.recursive import RecursiveAGSF
from .filters.ukf import UKF
from .fitting.em import EMResult, fit_em
from .fitting.moments import MomentFit, fit_moments
from .learning.fit_model import fit_model
from .learning.results import ModelFit
from .learning.tuning import TuneResult, tune
from .models.clutter import Cluttered
from .models.continuous import Continuous
from .models.forms import Additive, Likelihood, NonAdditive
from .models.independent_noise import IndependentNoise
from .models.multi_target import MultiTargetModel, Poisson
from .models.state_space import StateSpaceModel
from .models.switching import SwitchingModel
from .propagation.iterated import Iterated
from .propagation.linearized import Linearized
from .propagation.rule import AbstractRule
from .propagation.sigma_points import Cubature, GaussHermite, Unscented
from .reduction.merge import Merge
from .reduction.prune import Prune
from .reduction.reduce import reduce_mixture
from .reduction.reducer import AbstractReducer
from .reduction.resample import Resample
from .reduction.runnalls import Runnalls
from .running.author_view import Step
from .running.forecast import Forecast, forecast
from .running.interface import AbstractFilter
from .running.run import FilterResult, run_filter
from .running.state import FilterState
from .sampling.componentwise import componentwise_sample
from .sampling.lcd_sample import lcd_sample
from .sampling.quantiles import quantile_sample
from .sampling.standard_sets import standard_normal_points
from .simulation.simulate import simulate
from .smoothers.paths import sample_paths
from .smoothers.run import SmootherResult, run_smoother
from .splitting.adaptive_rho import AdaptiveRho, DirectionalRho
from .splitting.lcd_points import LCDPoints
from .splitting.rho import CurvatureRho
from .splitting.split import AbstractSplit, MatchedSplit, RandomSplit
from .splitting.transform import TransformResult, transform
from .storage.archive import StorageError
from .storage.files import load, save
from .studies.checkpoint import load_study
from .studies.contract import check_filter
from .studies.gospa import gospa
from .studies.metrics import ess, lpe, mse, nees, nis
from .studies.monte_carlo import monte_carlo
from .studies.results import StudyResult
from .tracking.phd import PHD
from .tracking.pmb import PMB
from .tracking.run import run_tracker
from .tracking.state import TrackerResult, TrackerState
from .updates.localization import Localization
from .updates.moment import MomentResult, moment_update
from .updates.progressive import ProgressiveResult, progressive_update
from .updates.schedules import EntropySchedule, FixedSchedule, RatioSchedule

__all__ = [
    "AGSF",
    "AbstractFilter",
    "AbstractReducer",
    "AbstractRule",
    "AbstractSplit",
    "AccuracyWarning",
    "AdaptiveRho",
    "Additive",
    "AuxiliaryFilter",
    "Blob",
    "BlobFilter",
    "BlobResult",
    "BootstrapFilter",
    "Cluttered",
    "Continuous",
    "Cubature",
    "CurvatureRho",
    "DiracMixture",
    "DirectionalRho",
    "EKF",
    "EMResult",
    "EnGMF",
    "EnKF",
    "EntropySchedule",
    "Fault",
    "FilterError",
    "FilterResult",
    "FilterState",
    "FixedSchedule",
    "Forecast",
    "GSF",
    "GaussHermite",
    "GaussianMixture",
    "IMM",
    "IndependentNoise",
    "Iterated",
    "LCDPoints",
    "Likelihood",
    "Linearized",
    "Localization",
    "MatchedSplit",
    "Merge",
    "ModelFit",
    "MomentFilter",
    "MomentFit",
    "MomentResult",
    "MultiTargetModel",
    "NonAdditive",
    "PHD",
    "PMB",
    "Poisson",
    "PrecisionWarning",
    "ProgressiveFilter",
    "ProgressiveResult",
    "Prune",
    "RandomSplit",
    "RatioSchedule",
    "RecursiveAGSF",
    "Resample",
    "RootMixture",
    "Runnalls",
    "SmootherResult",
    "StateSpaceModel",
    "Status",
    "Step",
    "StorageError",
    "StudyResult",
    "SwitchingModel",
    "TrackerResult",
    "TrackerState",
    "TransformResult",
    "TuneResult",
    "UKF",
    "Unscented",
    "blob_resample",
    "check_filter",
    "componentwise_sample",
    "ess",
    "fit_em",
    "fit_model",
    "fit_moments",
    "forecast",
    "gaussian",
    "gospa",
    "isd",
    "lcd_distance",
    "lcd_sample",
    "load",
    "load_study",
    "lpe",
    "moment_update",
    "monte_carlo",
    "mse",
    "nees",
    "nis",
    "plot",
    "problems",
    "progressive_update",
    "quantile_sample",
    "reduce_mixture",
    "run_filter",
    "run_smoother",
    "run_tracker",
    "sample_paths",
    "save",
    "simulate",
    "standard_normal_points",
    "transform",
    "tune",
]
