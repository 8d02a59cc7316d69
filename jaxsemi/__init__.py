"""Semiparametric estimation in JAX. Only what the reference lists is public: these names, and `jaxsemi_kernels`."""

from jaxsemi import extend, laws, learners, plot, released_pickles
from jaxsemi.catalogue import designs, get_design, sample, sample_size, simulate, simulate_grid
from jaxsemi.custom.estimated import estimated
from jaxsemi.custom.gmm import GMMFit, gmm
from jaxsemi.custom.m_estimate import m_estimate, minimize
from jaxsemi.custom.own_estimator import fit
from jaxsemi.engine.augmentation import Augmented, TrialData
from jaxsemi.engine.bootstrap import Bootstrapped
from jaxsemi.engine.closed_form import closed_form
from jaxsemi.engine.equation import coupled, stack
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.gmm import GMM
from jaxsemi.engine.m_estimator import MEstimator, sandwich, solve
from jaxsemi.engine.reweighted import Reweighted
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.tuning import tune
from jaxsemi.errors import DataError, FitError, FitWarning, SmallSampleWarning
from jaxsemi.frames.estimated_weights import EstimatedWeights
from jaxsemi.frames.two_phase import two_phase
from jaxsemi.hazards.hazard_fit import HazardFit
from jaxsemi.hazards.standardised import StandardisedHazardData, StandardisedSurvival
from jaxsemi.models.capture_recapture.estimators import CaptureData, CaptureRecapture
from jaxsemi.models.capture_recapture.front import capture_recapture
from jaxsemi.models.capture_recapture.results import CaptureFit
from jaxsemi.models.cross_fitting.estimator import CrossFitted
from jaxsemi.models.cross_fitting.front import CrossFit, cross_fit
from jaxsemi.models.glm.estimators import GLM, GLMData
from jaxsemi.models.glm.front import glm
from jaxsemi.models.glm.results import GLMFit
from jaxsemi.models.glm.standardised import StandardisedData, StandardisedMeans
from jaxsemi.models.instrument.estimators import Instrumental, InstrumentData
from jaxsemi.models.instrument.front import instrumental
from jaxsemi.models.instrument.results import InstrumentFit
from jaxsemi.models.latent.estimator import Latent
from jaxsemi.models.latent.front import latent
from jaxsemi.models.measurement_error.conditional_score import ConditionalScore
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData
from jaxsemi.models.measurement_error.front import measurement_error
from jaxsemi.models.measurement_error.results import MeasurementErrorFit
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import MissingCause
from jaxsemi.models.missing_cause.fine_gray import FineGrayFit, fine_gray
from jaxsemi.models.missing_cause.front import missing_cause
from jaxsemi.models.missing_cause.results import MissingCauseFit
from jaxsemi.models.missing_cause.standardised import StandardisedIncidence
from jaxsemi.models.missing_cause.subdistribution import FineGray, FineGrayData
from jaxsemi.models.mixture.estimators import Mixture, MixtureData
from jaxsemi.models.mixture.front import mixture
from jaxsemi.models.mixture.genotypes import kin_probabilities, qtl_probabilities
from jaxsemi.models.mixture.hazard_regression.estimator import MixtureRegression, MixtureRegressionData
from jaxsemi.models.mixture.hazard_regression.front import mixture_regression
from jaxsemi.models.mixture.hazard_regression.results import MixtureRegressionFit
from jaxsemi.models.mixture.resampling import ResampledMixture
from jaxsemi.models.mixture.results import MixtureFit
from jaxsemi.models.mixture.strata import StratifiedMixture
from jaxsemi.models.survival.aalen_johansen import aalen_johansen
from jaxsemi.models.survival.cohort_curves import CohortCurves
from jaxsemi.models.survival.conditional_score import NoisyCox, NoisySurvivalData
from jaxsemi.models.survival.cox import cox
from jaxsemi.models.survival.cox_fit import AugmentedCoxFit, CoxFit
from jaxsemi.models.survival.curve_estimators import AalenJohansen, KaplanMeier
from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi.models.survival.incidence_fit import AalenJohansenFit, DoublyRobustIncidenceFit
from jaxsemi.models.survival.kaplan_meier import KaplanMeierFit, kaplan_meier
from jaxsemi.models.survival.noisy_fit import NoisyCoxFit
from jaxsemi.models.survival.unknown_causes import DoublyRobustIncidence, UnknownCauseData
from jaxsemi.models.yang_prentice.estimators import TwoArmData, YangPrentice
from jaxsemi.models.yang_prentice.front import YangPrenticeFit, yang_prentice
from jaxsemi.results.bootstrap import Bootstrap
from jaxsemi.results.curve import CurveFit, RatioCurve, RiskCurves
from jaxsemi.results.export import export
from jaxsemi.results.fit import Fit, RatioFit
from jaxsemi.results.joint import joint
from jaxsemi.results.saved.saveable import load_fit
from jaxsemi.running.cache_folder import enable_compilation_cache
from jaxsemi.study.design import Design
from jaxsemi.study.external import external
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.loading import load_study
from jaxsemi.study.sample_size import SampleSize
from jaxsemi.study.study import Study
from jaxsemi.survey import Survey
from jaxsemi_kernels import Status

__version__ = "0.1.0"

released_pickles.install()

__all__ = [
    "GLM",
    "GMM",
    "AalenJohansen",
    "AalenJohansenFit",
    "Augmented",
    "AugmentedCoxFit",
    "Bootstrap",
    "Bootstrapped",
    "CaptureData",
    "CaptureFit",
    "CaptureRecapture",
    "CohortCurves",
    "ConditionalScore",
    "Cox",
    "CoxFit",
    "CrossFit",
    "CrossFitted",
    "CurveFit",
    "DataError",
    "Design",
    "DoublyRobustIncidence",
    "DoublyRobustIncidenceFit",
    "Estimate",
    "EstimatedWeights",
    "Estimator",
    "FineGray",
    "FineGrayData",
    "FineGrayFit",
    "Fit",
    "FitError",
    "FitWarning",
    "GLMData",
    "GLMFit",
    "GMMFit",
    "HazardFit",
    "InstrumentData",
    "InstrumentFit",
    "Instrumental",
    "KaplanMeier",
    "KaplanMeierFit",
    "Latent",
    "MEstimator",
    "MeasurementError",
    "MeasurementErrorData",
    "MeasurementErrorFit",
    "MissingCause",
    "MissingCauseData",
    "MissingCauseFit",
    "Mixture",
    "MixtureData",
    "MixtureFit",
    "MixtureRegression",
    "MixtureRegressionData",
    "MixtureRegressionFit",
    "NoisyCox",
    "NoisyCoxFit",
    "NoisySurvivalData",
    "RatioCurve",
    "RatioFit",
    "ResampledMixture",
    "Reweighted",
    "RiskCurves",
    "SampleSize",
    "SmallSampleWarning",
    "Solution",
    "StandardisedData",
    "StandardisedHazardData",
    "StandardisedIncidence",
    "StandardisedMeans",
    "StandardisedSurvival",
    "Status",
    "StratifiedMixture",
    "Study",
    "StudyGrid",
    "Survey",
    "SurvivalData",
    "TrialData",
    "TwoArmData",
    "UnknownCauseData",
    "YangPrentice",
    "YangPrenticeFit",
    "aalen_johansen",
    "capture_recapture",
    "closed_form",
    "coupled",
    "cox",
    "cross_fit",
    "designs",
    "enable_compilation_cache",
    "estimated",
    "export",
    "extend",
    "external",
    "fine_gray",
    "fit",
    "get_design",
    "glm",
    "gmm",
    "instrumental",
    "joint",
    "kaplan_meier",
    "kin_probabilities",
    "latent",
    "laws",
    "learners",
    "load_fit",
    "load_study",
    "m_estimate",
    "measurement_error",
    "minimize",
    "missing_cause",
    "mixture",
    "mixture_regression",
    "plot",
    "qtl_probabilities",
    "sample",
    "sample_size",
    "sandwich",
    "simulate",
    "simulate_grid",
    "solve",
    "stack",
    "tune",
    "two_phase",
    "yang_prentice",
]
