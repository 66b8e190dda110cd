"""The package's error and warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """Input was usable, but part of it was left out, missing or cut."""


class ConvergenceWarning(UserWarning):
    """A sampler has not converged, so its draws may misstate the posterior."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the caller's code rather than at ours."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
