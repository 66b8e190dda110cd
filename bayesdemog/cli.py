"""The ``bayesdemog`` command."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesdemog import datasets
from bayesdemog.config import read_config
from bayesdemog.core.errors import ConvergenceWarning, DataWarning, InputError
from bayesdemog.core.validation import describe
from bayesdemog.pipeline import COMPONENTS, Plan, planned
from bayesdemog.report.outputs import write_outputs

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class Example(StrEnum):
    """The data that come with the package."""

    denmark = "denmark"


@app.callback()
def _group() -> None:
    """Bayesian population forecasting."""


@app.command()
def forecast(
    config: Annotated[Path | None, typer.Argument(help="TOML file that names your data.")] = None,
    *,
    out: Annotated[Path, typer.Option(help="Folder for the results.")],
    example: Annotated[Example | None, typer.Option(help="Use data that ship with us.")] = None,
    until: Annotated[int | None, typer.Option(help="Last year; 2070 for the example.")] = None,
    draws: Annotated[int | None, typer.Option(help="Number of paths; 1000 by default.")] = None,
    seed: Annotated[int | None, typer.Option(help="Random seed; 1 by default.")] = None,
) -> None:
    """Fit the models, project the population, and write draws, tables, charts and a report."""
    import matplotlib

    matplotlib.use("Agg")
    given = {"until": until, "draws": draws, "seed": seed}
    try:
        with _notes() as notes:
            title, data, plan = _prepared(config, example, given)
            out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=out).close()
            typer.echo(f"Fitting {', '.join(plan.sources)}, in that order.")
            result, fits = plan.run(progress=True)
            for name, fit in fits.items():
                typer.echo(f"{name.capitalize()}: {fit.diagnose()}")
            write_outputs(out, title, data, result, fits, notes)
    except (InputError, OSError, MemoryError) as error:
        hint = " Ask for fewer draws or years." if isinstance(error, MemoryError) else ""
        typer.echo(f"Error: {error}{hint}", err=True)
        raise typer.Exit(1) from None
    typer.echo(f"Wrote {out / 'report.html'}")


def main() -> None:
    """Run the command."""
    app()


def _prepared(
    path: Path | None, example: Example | None, given: dict[str, int | None]
) -> tuple[str, dict[str, Any], Plan]:
    if (path is None) == (example is None):
        raise InputError("Give either a TOML file or --example denmark.")
    if path is None:
        data = {name: node.to_dataset() for name, node in datasets.denmark().children.items()}
        settings: dict[str, Any] = {"title": "Denmark", "until": 2070, "draws": 1000, "seed": 1}
        settings |= {"jump_off_year": None, "sex_ratio": None}
        models = dict.fromkeys(COMPONENTS)
    else:
        config = read_config(path)
        settings, models, data = dict(config), config.models(), config.data(path.parent)
    settings |= {name: value for name, value in given.items() if value is not None}
    if settings["until"] is None:
        raise InputError(f"Say how far to forecast, with --until or with until in {path}.")
    if others := {dim for node in data.values() for dim in node.dims} - {"year", "sex", "age"}:
        raise InputError(f"The data also vary by {describe(others)}. Keep one population per file.")
    flows = {name: node for name, node in data.items() if name != "births"}
    span = {
        name: settings[name] for name in ("until", "draws", "seed", "jump_off_year", "sex_ratio")
    }
    plan = planned(flows, **span, sources=models, births=data.get("births"))
    return settings["title"], data, plan


@contextmanager
def _notes() -> Iterator[list[str]]:
    """Print our warnings as plain lines, and keep those about the data for the report."""
    notes: list[str] = []
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, DataWarning | ConvergenceWarning):
            return usual(message, category, *place, **more)
        if str(message) not in notes:
            typer.echo(f"Warning: {message}", err=True)
            notes.extend([str(message)] * issubclass(category, DataWarning))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = show
        yield notes
