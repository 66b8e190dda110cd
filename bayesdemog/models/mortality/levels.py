"""The level of mortality at each age: Lee and Carter's a."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog.models.mortality.processes import age_correlation, decorrelated, square_root
from bayesdemog.models.mortality.table import cell_dims, standard_log_rate

if TYPE_CHECKING:
    from bayesdemog.models.graph import Graph, Tensor


def level_design(table: xr.Dataset, response: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
    """Set a vague but smooth prior, so that ages with few deaths borrow from their neighbours."""
    ages, (years, members, sexes, _) = table["midpoint"].values, response.shape
    smooth = age_correlation(ages, warp=12, length=25)
    own = 0.2**2 + 0.2**2 * smooth + 0.03**2 * np.eye(ages.size)
    shared = 1 + 0.8**2 * smooth + 0.05**2 * np.eye(ages.size)
    root = square_root(np.kron(np.ones((sexes, sexes)), shared) + np.kron(np.eye(sexes), own))
    male_excess = np.array([[-0.2], [0.2]]) if sexes == 2 else 0
    standard = (standard_log_rate(ages) + male_excess).ravel()
    parts = []
    for member in range(members):
        precision = years * weight[member].ravel()
        loadings, information = decorrelated(root, np.diag(precision))
        score = loadings.T @ (precision * (response[:, member].mean(0).ravel() - standard))
        centre, spread = score / (1 + information), (1 + information) ** -0.5
        parts.append(
            (standard + loadings @ centre, loadings * spread, -centre / spread, 1 / spread)
        )
    start, loadings, mean, sd = (np.stack(part) for part in zip(*parts, strict=True))
    return {
        "level_start": (("member", "series_age"), start),
        "level_loading": (("member", "series_age", "level_mode"), loadings),
        "level_mean": (("member", "level_mode"), mean),
        "level_sd": (("member", "level_mode"), sd),
    }


def build_level(graph: "Graph") -> "Tensor":
    """Return a by (member, series, age)."""
    modes = graph.standardised(
        "a", ("member", "level_mode"), graph["level_mean"], graph["level_sd"]
    )
    level = graph["level_start"] + (graph["level_loading"] @ modes[..., None])[..., 0]
    graph.keep("a", level, *cell_dims(graph.design))
    return level.reshape(graph.design["deaths"].shape[1:])


def drawn_level(sample: xr.Dataset, design: xr.Dataset) -> np.ndarray:
    """Return a by (draw, 1, member, series, age)."""
    return sample["a"].values.reshape(-1, 1, *design["deaths"].shape[1:])
