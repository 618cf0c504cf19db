"""Order-restricted inference for ordinal categorical data.

The names here, and those in ``datasets``, ``exceptions`` and ``priors``, are public.
Every other module is private.
"""

from ordcat import datasets, exceptions, priors
from ordcat.bayes.factor import BayesFactor
from ordcat.constraints.algebra import Constraint, Quantity
from ordcat.constraints.vocabulary import (
    coef,
    concordance,
    cumulative,
    kappa,
    log_odds_ratios,
    logits,
    marginal_homogeneity,
    mean,
    probabilities,
    scores,
    stochastic_order,
    strength,
    superiority,
    symmetry,
)
from ordcat.inference.bootstrap import BootstrapResults
from ordcat.inference.doses import MinimumEffectiveDose
from ordcat.inference.lr import LRTest, OrderTest
from ordcat.inference.predictive import PredictiveCheck
from ordcat.models.association.analysis import analysis_of_association
from ordcat.models.association.model import AssociationModel
from ordcat.models.association.results import AssociationResults
from ordcat.models.compare import compare
from ordcat.models.estimate.functions import constrain, pool
from ordcat.models.estimate.goric import goric
from ordcat.models.estimate.results import ConstrainedResults
from ordcat.models.estimate.screen import screen
from ordcat.models.evidence import bayes_factor
from ordcat.models.latent.model import LatentClassModel
from ordcat.models.latent.results import LatentClassResults
from ordcat.models.logit.checks import CalibrationTest
from ordcat.models.logit.model import LogitModel
from ordcat.models.logit.predictions import MarginalEffects, Predictions
from ordcat.models.logit.results import LogitResults
from ordcat.models.loglinear.model import LogLinearModel
from ordcat.models.loglinear.results import LogLinearResults
from ordcat.models.mixed.model import MixedLogitModel
from ordcat.models.mixed.results import MixedLogitResults
from ordcat.models.posterior import PosteriorResults
from ordcat.models.probability.model import ProbabilityModel
from ordcat.models.probability.results import ProbabilityResults
from ordcat.models.results import Results
from ordcat.models.subgroups import subgroups
from ordcat.normal.chibar import ChiBarSquare
from ordcat.storage import load
from ordcat.tables.coding import Difference
from ordcat.tables.survey.design import SurveyDesign

__version__ = "0.3.0"

__all__ = [
    "AssociationModel",
    "AssociationResults",
    "BayesFactor",
    "BootstrapResults",
    "CalibrationTest",
    "ChiBarSquare",
    "ConstrainedResults",
    "Constraint",
    "Difference",
    "LRTest",
    "LatentClassModel",
    "LatentClassResults",
    "LogLinearModel",
    "LogLinearResults",
    "LogitModel",
    "LogitResults",
    "MinimumEffectiveDose",
    "MixedLogitModel",
    "MixedLogitResults",
    "OrderTest",
    "MarginalEffects",
    "Predictions",
    "PosteriorResults",
    "PredictiveCheck",
    "ProbabilityModel",
    "ProbabilityResults",
    "Quantity",
    "Results",
    "SurveyDesign",
    "analysis_of_association",
    "bayes_factor",
    "coef",
    "compare",
    "concordance",
    "constrain",
    "cumulative",
    "datasets",
    "exceptions",
    "goric",
    "kappa",
    "load",
    "log_odds_ratios",
    "logits",
    "marginal_homogeneity",
    "mean",
    "pool",
    "priors",
    "probabilities",
    "scores",
    "screen",
    "stochastic_order",
    "strength",
    "subgroups",
    "superiority",
    "symmetry",
]
