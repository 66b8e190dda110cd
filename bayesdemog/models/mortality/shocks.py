"""Finding years of war or pandemic, in which mortality stood far above its trend."""

import numpy as np
from scipy.stats import theilslopes

_BANDS = (15, 45, 65)
_NEIGHBOURS = 12
# A shock is an excess that is both large and far beyond a population's usual ups and downs.
_LEAST_EXCESS, _LEAST_SCORE = 0.08, 4.5


def find_shock_years(
    deaths: np.ndarray, exposure: np.ndarray, years: np.ndarray, ages: np.ndarray
) -> np.ndarray:
    """Screen zero-filled counts by (year, population, sex, age), in broad bands of adult age."""
    usual = exposure * deaths.sum(0) / np.maximum(exposure.sum(0), 1e-300)
    band = np.digitize(ages, _BANDS)
    in_band = (band[:, None] == np.arange(1, len(_BANDS) + 1)).astype(float)
    observed, expected = deaths @ in_band, usual @ in_band
    # Wars strike one sex, and epidemics are seen best in both together.
    observed, expected = (
        np.concatenate([counts, counts.sum(2, keepdims=True)], 2).reshape(years.size, -1).T
        for counts in (observed, expected)
    )
    shocked = np.zeros(years.size, bool)
    for counts, baseline in zip(observed, expected, strict=True):
        known = baseline > 0
        if known.sum() > _NEIGHBOURS:
            shocked[known] |= _stands_out(counts[known], baseline[known], years[known])
    return years[shocked]


def _stands_out(counts: np.ndarray, baseline: np.ndarray, years: np.ndarray) -> np.ndarray:
    level = np.log((counts + 0.5) / baseline)
    found = np.zeros(years.size, bool)
    # A second and third look no longer judge the years of a long war by one another.
    for _ in range(3):
        excess = np.array([level[i] - _trend(level, years, found, i) for i in range(years.size)])
        chance = 1 / np.sqrt(baseline * np.exp(level - excess))
        usual = np.maximum(1.4826 * np.median(np.abs(excess[~found])), chance)
        before, found = found, found | (excess > np.maximum(_LEAST_EXCESS, _LEAST_SCORE * usual))
        if (found == before).all() or (~found).sum() <= _NEIGHBOURS:
            break
    return found


def _trend(level: np.ndarray, years: np.ndarray, left_out: np.ndarray, i: int) -> float:
    """Predict one year from a robust line through its neighbours."""
    distance = np.where(left_out | (years == years[i]), np.inf, np.abs(years - years[i]))
    near = np.argsort(distance, kind="stable")[:_NEIGHBOURS]
    return theilslopes(level[near], years[near] - years[i], method="joint").intercept
