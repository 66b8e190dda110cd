"""What a mortality model supplies: log rates as a level plus factors times their loadings."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr

from bayesdemog.models.base import Streams
from bayesdemog.models.priors import Prior, Range

if TYPE_CHECKING:
    from bayesdemog.models.graph import Graph, Tensor

# A typical overdispersion, which is used only to scale the sampler's coordinates.
TYPICAL_DISPERSION = 0.02


class Structure(ABC):
    """The age-period part of a mortality model.

    Its design holds ``response``, the data's rough version of the predictor, and ``weight``, the
    precision of that by (member, series, age).
    """

    PRIORS: ClassVar[dict[str, tuple[Prior, Range]]]
    TARGET_ACCEPT: ClassVar[float] = 0.95

    @abstractmethod
    def design(self, table: xr.Dataset) -> xr.Dataset:
        """Add the structure's constants to the table of counts."""

    @abstractmethod
    def build(self, graph: "Graph", offset: "Tensor | None") -> "Tensor":
        """Return the predictor. ``offset`` is what another term explains of the response."""

    @abstractmethod
    def absorbed(self, design: xr.Dataset, fields: np.ndarray) -> np.ndarray:
        """Return roughly what the structure would explain of fields by (..., year, series, age)."""

    @abstractmethod
    def fitted(self, sample: xr.Dataset, design: xr.Dataset) -> np.ndarray:
        """Return the past predictor by (draw, year, member, series, age)."""

    @abstractmethod
    def future(
        self, sample: xr.Dataset, design: xr.Dataset, years: np.ndarray, streams: Streams
    ) -> np.ndarray:
        """Simulate the predictor by (draw, year, member, series, age)."""

    def params(self, draws: xr.Dataset, design: xr.Dataset) -> xr.Dataset:
        """Put the parameters in their conventional form."""
        return draws

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        """Turn the predictor into death rates, in place."""
        return np.exp(predictor, out=predictor)

    def log_rate(self, predictor: "Tensor") -> "Tensor":
        """Do the same in the graph, on the log scale."""
        return predictor
