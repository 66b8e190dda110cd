import numpy as np
import pytest
import xarray as xr
from builders import SEXES, array
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit

import bayesdemog as bd

ABRIDGED = [0, 1, *range(5, 101, 5)]


def test_constant_rate_gives_its_inverse_at_every_age():
    assert_allclose(bd.life_table(array(0.04, age=range(101)))["ex"], 25)
    assert_allclose(bd.life_table(array(0.04, age=ABRIDGED))["ex"], 25)


def test_three_ages_by_hand():
    table = bd.life_table(array([0.1, 0.2, 0.5], age=[60, 61, 62]))
    q = np.array([0.1 / 1.05, 0.2 / 1.1, 1])
    survivors = np.array([1, 1 - q[0], (1 - q[0]) * (1 - q[1])])
    assert_allclose(table["qx"], q)
    assert_allclose(table["lx"], survivors)
    assert_allclose(table["ex"][0], (survivors * q / [0.1, 0.2, 0.5]).sum())


@pytest.mark.parametrize(
    ("rule", "sex", "m0", "a0"),
    [
        ("andreev-kingkade", "male", 0.01, 0.14929 - 1.99545 * 0.01),
        ("andreev-kingkade", "male", 0.05, 0.02832 + 3.26021 * 0.05),
        ("andreev-kingkade", "female", 0.05, 0.04667 + 3.88089 * 0.05),
        ("andreev-kingkade", "female", 0.2, 0.31411),
        ("andreev-kingkade", "female", 0.0, 0.14903),
        ("coale-demeny", "female", 0.05, 0.053 + 2.8 * 0.05),
        ("coale-demeny", "male", 0.2, 0.33),
    ],
)
def test_infant_rules(rule, sex, m0, a0):
    rate = array([m0, 0.01, 0.1], age=range(3)).assign_coords(sex=sex)
    assert_allclose(bd.life_table(rate, a0=rule)["ax"][0], a0)


def test_abridged_table_is_close_to_the_single_age_one(mortality):
    single = bd.life_table(mortality)
    stationary = xr.Dataset({"deaths": single["dx"], "exposure": single["Lx"]})
    abridged = bd.life_table(bd.regroup_ages(stationary, ABRIDGED[:-1]))
    assert_allclose(abridged["ex"].sel(age=[0, 65]), single["ex"].sel(age=[0, 65]), atol=0.03)


@pytest.mark.parametrize("ages", [range(20), ABRIDGED, range(60, 80)])
def test_invariants_hold_with_zeros_and_rates_above_one(ages):
    rng = np.random.default_rng(1)
    values = rng.lognormal(-2, 2, (50, 2, len(ages))) * (rng.random((50, 2, len(ages))) > 0.2)
    values[..., -1] += 0.1
    table = bd.life_table(array(values, draw=range(50), sex=SEXES, age=ages))
    assert np.isfinite(table.to_dataarray()).all()
    assert ((table["qx"] >= 0) & (table["qx"] <= 1)).all()
    assert_allclose(table["dx"].sum("age"), 1)
    assert_allclose(table["dx"], table["mx"] * table["Lx"], atol=1e-14)
    assert_allclose(table["Tx"][..., 0], table["Lx"].sum("age"))


def test_order_of_dimensions_and_labels_does_not_matter(mortality):
    shuffled = mortality.transpose().isel(age=slice(None, None, -1), sex=[1, 0])
    ours, usual = (bd.life_table(data)["ex"] for data in (shuffled, mortality))
    xr.testing.assert_allclose(ours.transpose(*usual.dims), usual)


def test_cohort_table_follows_the_diagonal():
    rate = array(np.arange(1, 13).reshape(4, 3) / 100, year=range(2000, 2004), age=[60, 61, 62])
    assert_allclose(
        bd.life_table(rate, cohort=[1940, 1941])["mx"], [[0.01, 0.05, 0.09], [0.04, 0.08, 0.12]]
    )
    with pytest.raises(bd.InputError, match="none for 2004"):
        bd.life_table(rate, cohort=1942)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.1, -1, 1], "negative at age=1"),
        ([0.1, np.nan, 1], "missing.*age=1"),
        ([1, 1, 0], "for ever"),
    ],
)
def test_bad_rates_are_named(values, message):
    with pytest.raises(bd.InputError, match=message):
        bd.life_table(array(values, age=range(3)))


def test_kannisto_recovers_a_logistic_curve():
    def hazard(age):
        return expit(0.11 * (age - 100))

    extended = bd.extend_old_ages(array(hazard(np.arange(70, 91) + 0.5), age=range(70, 91)))
    assert_allclose(extended.sel(age=slice(109)), hazard(np.arange(70, 110) + 0.5), rtol=1e-6)
    remaining = quad(lambda t: np.exp(-quad(hazard, 110, 110 + t)[0]), 0, 60)[0]
    assert_allclose(1 / extended.sel(age=110), remaining, rtol=1e-6)
