"""Bayesian filtering with Gaussian mixtures, in JAX."""

from . import plot, problems
from ._jax.status import Fault, FilterError, Status
from ._jax.warnings import AccuracyWarning, PrecisionWarning
from .densities.dirac_mixture import DiracMixture
from .densities.em import EMResult, fit_em
from .densities.gaussian_mixture import GaussianMixture, gaussian
from .densities.isd import isd
from .densities.lcd import lcd_distance
from .densities.lcd_sampling import lcd_sample
from .densities.moment_fit import MomentFit, fit_moments
from .densities.point_sets import componentwise_sample, quantile_sample, standard_normal_points
from .densities.root_mixture import RootMixture
from .densities.spaces.groups import SE2, SE3, SO2, SO3
from .densities.spaces.manifold import AbstractManifold, UnitVector
from .densities.unknown_heading import with_unknown_heading
from .filters.agsf import AGSF
from .filters.auxiliary import AuxiliaryFilter
from .filters.blob import BlobFilter
from .filters.bootstrap import BootstrapFilter
from .filters.drivers.custom import Step
from .filters.drivers.forecast import Forecast
from .filters.drivers.interface import AbstractFilter
from .filters.drivers.run import FilterResult, run_filter
from .filters.drivers.smooth import SmootherResult, run_smoother, sample_paths
from .filters.drivers.state import FilterState
from .filters.ekf import EKF
from .filters.engmf import EnGMF
from .filters.enkf import EnKF
from .filters.gsf import GSF
from .filters.imm import IMM
from .filters.moment import MomentFilter
from .filters.online.online import OnlineFilter
from .filters.progressive import ProgressiveFilter
from .filters.recursive import RecursiveAGSF
from .filters.ukf import UKF
from .learning.fit_model import fit_model
from .learning.results import ModelFit
from .learning.tuning import TuneResult, tune
from .linearization.iterated import Iterated
from .linearization.rule import AbstractRule, Linearized
from .linearization.sigma_points import Cubature, GaussHermite, Unscented
from .mixtures.adaptive_rho import AdaptiveRho, DirectionalRho
from .mixtures.blob import Blob, BlobResult, blob_resample
from .mixtures.merge import Merge, reduce_mixture
from .mixtures.reducer import AbstractReducer, Prune
from .mixtures.resampling import Resample
from .mixtures.rho import CurvatureRho
from .mixtures.runnalls import Runnalls
from .mixtures.split import AbstractSplit, LCDPoints, MatchedSplit, RandomSplit
from .mixtures.transform import TransformResult, transform
from .models.clutter import Cluttered
from .models.continuous import Continuous
from .models.functions import Additive, IndependentNoise, Likelihood, NonAdditive
from .models.gated import Gated
from .models.multi_target import MultiTargetModel, Poisson
from .models.simulate import simulate
from .models.state_space import StateSpaceModel
from .models.switching import SwitchingModel
from .studies.checkpoint import load_study
from .studies.contract import check_filter
from .studies.gospa import gospa
from .studies.metrics import ess, lpe, mse, nees, nis
from .studies.monte_carlo import monte_carlo
from .studies.results import StudyResult
from .studies.storage import StorageError, load, save
from .tracking.forecast import forecast
from .tracking.phd import PHD
from .tracking.pmb import PMB
from .tracking.run import run_tracker
from .tracking.smooth import smooth_tracks
from .tracking.state import TrackerResult, TrackerState
from .updates.ensemble import Localization
from .updates.moment import MomentResult, moment_update
from .updates.progressive import ProgressiveResult, progressive_update
from .updates.schedules import EntropySchedule, FixedSchedule, RatioSchedule

__all__ = [
    "AGSF",
    "AbstractFilter",
    "AbstractManifold",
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
    "Gated",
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
    "OnlineFilter",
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
    "SE2",
    "SE3",
    "SO2",
    "SO3",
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
    "UnitVector",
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
    "smooth_tracks",
    "standard_normal_points",
    "transform",
    "tune",
    "with_unknown_heading",
]
