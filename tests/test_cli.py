import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayesdemog as bd
from bayesdemog.cli import app
from bayesdemog.config import read_config
from bayesdemog.report.outputs import write_outputs

ROOT = Path(__file__).parents[1]
EXAMPLE = (
    (ROOT / "examples" / "denmark.toml").read_text().replace("../data", (ROOT / "data").as_posix())
)


def run(folder, config, *options):
    (folder / "run.toml").write_text(config)
    arguments = ["forecast", str(folder / "run.toml"), "--out", str(folder / "out"), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_the_example_file_describes_the_example_data(denmark):
    data = read_config(ROOT / "examples" / "denmark.toml").data(ROOT / "examples")
    for name in ("population", "mortality", "migration"):
        for variable, values in denmark[name].data_vars.items():
            assert_allclose(data[name][variable], values)


def test_a_whole_run_on_a_users_files(tmp_path):
    config = EXAMPLE.replace('"Denmark"', '"<script>x</script> & co"')
    config = re.sub(r"# (jump_off_year|open_age|priors)", r"\1", config).replace("= 2000", "= 1990")
    outcome = run(tmp_path, config, "--until", "2000", "--draws", "50", "--seed", "7")
    assert outcome.exit_code == 0, outcome.output
    out = tmp_path / "out"
    result, page = bd.load(out / "forecast.nc"), (out / "report.html").read_text()
    assert dict(result.sizes) == {"draw": 50, "year": 11, "sex": 2, "age": 96}
    assert result.attrs["seed"] == 7
    assert bd.load(out / "fertility.nc").description.priors["tfr_level"].parameters["mu"] == 0.47
    total = bd.quantiles(result["population"].sum(["age", "sex"]))
    assert_allclose(pd.read_csv(out / "tables" / "population.csv", index_col="year"), total)
    assert f"{round(total.sel(quantile=0.5)[-1].item(), -3):,.0f}" in page
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []
    assert page.count("<img") == len(list((out / "charts").glob("*.png"))) == 10


def test_the_report_says_when_a_fit_has_not_converged(denmark, fits, result, tmp_path):
    with pytest.warns(bd.ConvergenceWarning):
        poor = bd.MigrationARIMA().fit(denmark["migration"], draws=20, seed=1, progress=False)
    data = {name: node.to_dataset() for name, node in denmark.children.items()}
    few = result.isel(draw=slice(10), year=slice(-3, None))
    write_outputs(tmp_path, "Denmark", data, few, fits | {"migration": poor}, [])
    assert "the migration fit has not converged" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("until = 2070", "untill = 2070", "untill is not a setting"),
        ("until = 2070", "until = 2000", "until must be at least 2014"),
        ("until = 2070", "", "Say how far"),
        ("draws = 1000", 'draws = "many"', "draws should be a valid integer"),
        ("[births]", "[births", "run.toml: Expected"),
        ("denmark_deaths", "absent", "absent.csv: It cannot be read"),
        ("denmark_deaths", "denmark_population", "mortality needs a variable 'deaths'"),
        ('source = "residual"', "", "needs either a file"),
        ("# priors.tfr_level", "priors.level", "has no prior 'level'"),
    ],
)
def test_bad_input_gives_a_short_message_and_writes_nothing(tmp_path, old, new, message):
    outcome = run(tmp_path, EXAMPLE.replace(old, new))
    assert outcome.exit_code == 1
    assert message in outcome.output
    assert outcome.output.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_an_unusable_folder_is_found_before_sampling(tmp_path):
    (tmp_path / "file").touch()
    outcome = CliRunner().invoke(
        app, ["forecast", "--example", "denmark", "--out", str(tmp_path / "file")]
    )
    assert outcome.exit_code == 1
    assert "Fitting" not in outcome.output
