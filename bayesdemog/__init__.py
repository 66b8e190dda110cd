"""Bayesian population forecasting with PyMC and xarray."""

from bayesdemog import datasets
from bayesdemog.core import indicators
from bayesdemog.core.accounts import exposure, net_migration
from bayesdemog.core.errors import ConvergenceWarning, DataWarning, InputError
from bayesdemog.core.kannisto import extend_old_ages
from bayesdemog.core.life_tables import life_table
from bayesdemog.core.regrouping import regroup_ages, split_ages
from bayesdemog.core.summaries import probability, quantiles
from bayesdemog.io.reading import read
from bayesdemog.models.fertility import FertilityARIMA
from bayesdemog.models.migration import MigrationARIMA
from bayesdemog.models.mortality.lee_carter import CairnsBlakeDowd, LeeCarter
from bayesdemog.models.priors import Prior
from bayesdemog.projection.projector import project
from bayesdemog import evaluation
from bayesdemog.evaluation.backtests import backtest
from bayesdemog.models.mortality.classical import ClassicalLeeCarter
