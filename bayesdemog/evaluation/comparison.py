"""Comparing mortality models by leave-one-out cross-validation."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesdemog.core.errors import InputError
from bayesdemog.evaluation.criticism import bayesian_mortality


def compare(fits: Mapping[str, Any], *, draws: int = 1000) -> pd.DataFrame:
    r"""Rank fits of the same deaths by ArviZ's Pareto-smoothed leave-one-out.

    Parameters
    ----------
    fits : mapping of str to fit
        Two or more Bayesian mortality fits, by name.
    draws : int
        About how many posterior draws the pointwise likelihood is computed for.

    Returns
    -------
    DataFrame
        The table of ``arviz_stats.compare``, best first.

    Notes
    -----
    .. math:: \mathrm{elpd} = \sum_i \log p(D_i \mid D_{-i})

    This asks how well a missing cell is filled in. To judge forecasts, use `bayesdemog.backtest`.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> data = bd.datasets.denmark()["mortality"]
    >>> models = {"default": bd.LeeCarter(), "cohort": bd.LeeCarter(cohort=True)}
    >>> bd.evaluation.compare({name: m.fit(data) for name, m in models.items()})  # doctest: +SKIP
    """
    import arviz_stats

    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("fits must name two or more fits: {'first': fit, 'second': other}.")
    (first, reference), *others = ((name, bayesian_mortality(fit)) for name, fit in fits.items())
    for name, fit in others:
        if not fit.data.equals(reference.data) or fit.shock_years != reference.shock_years:
            raise InputError(
                f"{first} and {name} were fitted to different cells, so their likelihoods cannot "
                "be compared. Give both the same data and shock years."
            )
    scores = {
        name: arviz_stats.loo(fit.log_likelihood(draws=draws), pointwise=True)
        for name, fit in fits.items()
    }
    return arviz_stats.compare(scores)
