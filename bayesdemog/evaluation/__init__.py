"""Backtests and model criticism."""

from bayesdemog.evaluation.comparison import compare
from bayesdemog.evaluation.criticism import predictive_check, residuals
from bayesdemog.evaluation.decomposition import decompose
from bayesdemog.evaluation.recovery import recovery_study

__all__ = ["compare", "decompose", "predictive_check", "recovery_study", "residuals"]
