import numpy as np
import pytest
import xarray as xr
from builders import array
from numpy.testing import assert_allclose

import bayesdemog as bd


@pytest.mark.parametrize("name", ["population", "rate", "net"])
def test_splitting_keeps_totals_and_signs(name):
    rng = np.random.default_rng(1)
    values = rng.random((40, 7)) * (rng.random((40, 7)) > 0.3)
    values *= rng.choice([-1, 1], values.shape) if name == "net" else 1
    grouped = array(values, name, draw=range(40), age=range(15, 50, 5))
    single = bd.split_ages(grouped)
    assert_allclose(bd.regroup_ages(single, grouped["age"].values), grouped, atol=1e-12)
    assert (single * grouped.reindex(age=single["age"], method="ffill").values >= 0).all()


def test_splitting_follows_a_smooth_curve_better_than_steps():
    true = array(0.1 * np.exp(-(((np.arange(15, 50) - 30) / 7) ** 2)), "rate", age=range(15, 50))
    grouped = bd.regroup_ages(true.assign_coords(age_width=("age", np.ones(35))), range(15, 50, 5))
    steps = np.abs(np.repeat(grouped.values, 5) - true).mean()
    assert abs(bd.split_ages(grouped) - true).mean() < steps / 3


def test_rates_are_merged_by_exposure():
    data = xr.Dataset(
        {"rate": array([0.1, 0.5], age=[80, 85]), "exposure": array([3, 1], age=[80, 85])}
    )
    assert_allclose(bd.regroup_ages(data, [80])["rate"], 0.2)
    with pytest.raises(bd.InputError, match="without their exposure"):
        bd.regroup_ages(data["rate"], [80])


@pytest.mark.parametrize(("ages", "message"), [([5, 10], "nobody is lost"), ([0, 7], "age 7")])
def test_impossible_groups_are_refused(ages, message):
    with pytest.raises(bd.InputError, match=message):
        bd.regroup_ages(array(1, "population", age=[0, 5, 10]), ages)
