import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayesdemog as bd

PLAIN = """year,sex,age,deaths
2000,female,0,1.5
2000,female,1+,2000.25
2000,male,0,
2000,male,1+,4
"""
HMD = """Utopia, {} (period 1x1), \tLast modified: 01 Jan 2020

  Year  Age  Female  Male  Total
  2000    0    1.50  2.00   3.50
  2000   1+       .  4.00   4.00
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bd.read(path, **options)

    return read


def test_plain_file(read):
    data = read(PLAIN)
    assert_array_equal(data["deaths"], [[[1.5, 2000.25], [np.nan, 4]]])
    assert_array_equal(data["age_width"], [1, np.inf])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        gzip.compress(PLAIN.encode()),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace("2000.25", "2.000,25").replace("1.5", "1,5"),
        PLAIN.replace("2000.25", '"2,000.25"'),
        "Deaths in Utopia\n\n" + PLAIN.upper().replace("FEMALE", "Women"),
    ],
    ids=["bom", "utf-16", "gzip", "crlf", "tabs", "decimal comma", "thousands", "title"],
)
def test_the_same_table_as_other_programs_save_it(read, content):
    xr.testing.assert_identical(read(content), read(PLAIN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "2000,male,0,3\n", "occurs again on line 6"),
        (PLAIN.replace("1.5", "many"), "'many' on line 2"),
        (PLAIN.replace("female", "2"), "codes such as 1 and 2"),
        (PLAIN + "Source: us\n", "Line 6 has 1 cells"),
        ("year;deaths\n2000;1.234\n", "decimal mark or a thousands separator"),
        ("age,deaths\n0,1\n1,1\n3,1\n4,1\n", "no row for age 2"),
        ("", "No row of headings"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_bad_files_are_refused_with_the_place(read, content, message):
    with pytest.raises(bd.InputError, match=f"table.csv: .*{message}"):
        read(content)


def test_totals_and_absent_rows_are_reported(read):
    with pytest.warns(bd.DataWarning, match="Totals over sex"):
        xr.testing.assert_equal(read(PLAIN + "2000,total,0,9\n"), read(PLAIN))
    with pytest.warns(bd.DataWarning, match="sex=male, age=0"):
        xr.testing.assert_equal(read(PLAIN.replace("2000,male,0,\n", "")), read(PLAIN))


def test_data_frames_round_trip(mortality):
    table = mortality.to_dataframe().sample(frac=1, random_state=1)
    xr.testing.assert_equal(bd.read(table), mortality)


def test_renamed_columns_and_rates_per_thousand():
    table = pd.DataFrame({"Alder": ["20-24", "25-29"], "asfr_per_1000": [50, 100]})
    assert_array_equal(bd.read(table, columns={"Alder": "age"})["rate"], [0.05, 0.1])


def test_namibia_is_not_a_missing_value(read):
    assert read("country,year,net\nNA,2000,1\nNO,2000,2\n")["country"].values.tolist() == [
        "NA",
        "NO",
    ]


@pytest.mark.parametrize(
    ("title", "name"),
    [("Deaths", "deaths"), ("Death rates", "rate"), ("Exposure to risk", "exposure")],
)
def test_hmd_files(read, title, name):
    assert_array_equal(read(HMD.format(title))[name], [[[1.5, np.nan], [2, 4]]])


def test_hmd_folder(tmp_path):
    (tmp_path / "Deaths_1x1.txt").write_text(HMD.format("Deaths"))
    with pytest.raises(bd.InputError, match="Exposures_1x1"):
        bd.read(tmp_path)
    (tmp_path / "Exposures_1x1.txt").write_text(HMD.format("Exposure to risk"))
    assert set(bd.read(tmp_path)) == {"deaths", "exposure"}


def test_hmd_cohort_tables_are_not_taken_for_period_ones(read):
    with pytest.raises(bd.InputError, match="cohort table"):
        read(HMD.format("Death rates").replace("period", "cohort"))
