"""Our answers beside official ones, from the same inputs. Used by projection.py and the tests."""

import pandas as pd
import xarray as xr

import bayesdemog as bd

GAMBIA = 270


def life_table_gaps(folder):
    """Return our e0 and e65 less those of the published Norwegian tables, from 1900."""
    files = (folder / "hmd" / "NOR" / f"{sex}ltper_1x1.txt.gz" for sex in "fm")
    published = xr.concat([bd.read(path) for path in files], "sex").sel(year=slice(1900, None))
    return (bd.life_table(published["rate"])["ex"] - published["ex"]).sel(age=[0, 65])


def gambia(folder):
    """Return our projection from the UN's inputs, and the UN's own, by 1 January."""
    folder = folder / "wpp" / "wpp2024"

    def table(name):
        wide = pd.read_csv(folder / "gambia" / f"{name}.tsv", sep="\t")
        years = wide.filter(regex=r"^\d{4}$").rename(columns=int).rename_axis(columns="year")
        return xr.DataArray(years.set_axis(wide["age"]) if "age" in wide else years.iloc[0])

    def by_sex(pattern):
        both = xr.concat([table(pattern.format(sex)) for sex in "FM"], "sex")
        return both.assign_coords(sex=["female", "male"])

    # The UN counts in thousands, and labels a population by the year that it ends.
    base, theirs = (
        1000 * people.assign_coords(year=people["year"] + 1)
        for people in (by_sex("pop{}"), by_sex("pop{}projMed"))
    )
    moves = pd.read_csv(folder / "net_migration_by_age.csv.gz").query(f"country_code == {GAMBIA}")
    moves = moves.set_index(["year", "age"]).rename(columns={"migF": "female", "migM": "male"})
    net = 1000 * moves[["female", "male"]].to_xarray().to_dataarray("sex")
    ours = bd.project(
        base.sel(year=2024),
        mortality=by_sex("mx{}"),
        fertility=table("tfrprojMed") * table("percentASFR") / 100,
        migration=net.assign_coords(timing="end").to_dataset(name="net"),
        sex_ratio=table("sexRatio"),
    )
    return ours["population"].sel(year=theirs["year"]), theirs


def gambia_gaps(folder):
    """Return the largest relative gap in a total, and in one age and sex below 85."""
    ours, theirs = gambia(folder)
    totals = ours.sum(["age", "sex"]) / theirs.sum(["age", "sex"])
    return float(abs(totals - 1).max()), float(abs(ours / theirs - 1).sel(age=slice(84)).max())
