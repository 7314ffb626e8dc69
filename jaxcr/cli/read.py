"""jaxcr read"""

from pathlib import Path
from typing import Annotated

import numpy as np

from jaxcr.cli import console, options
from jaxcr.cli.options import option
from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.fitting import summary
from jaxcr.fitting.summary import Summary
from jaxcr.io.advice import listed
from jaxcr.report import nonparametric


@options.with_reading
def command(
    file: options.File,
    *,
    reading: dict[str, str],
    rows: Annotated[int, option("How many rows to show.", "N")] = 10,
    plot: Annotated[Path | None, option("Draw the incidences, with no fit (png, svg, pdf).", "FILE", "Plot")] = None,
    survival: Annotated[bool, option("Draw survival instead.", None, "Plot", "--survival")] = False,
    by: Annotated[str | None, option("Draw separate curves for each value of this column.", "COLUMN", "Plot")] = None,
    as_json: options.Json = False,
) -> None:
    """Show how each column of a file is read, and its first rows, without fitting."""
    with console.running(cache=False) as notes, console.Outputs() as outputs:
        console.check_outputs(file, plot, images=[plot])
        if plot is None and (survival or by):
            raise DataError("--survival and --by say what to draw: give --plot FILE too")
        data = options.read_file(file, reading)
        columns = [[name, role, ""] for name, role in data.source.roles]
        columns += [[name, "covariate", _holds(data, name)] for name in data.covariates]
        shown = summary.rows_in_words(data, max(rows, 0))
        if as_json:
            console.print_json(
                {
                    "data": summary.data_record(data),
                    "columns": {name: role for name, role, _ in columns},
                    "rows": [row._asdict() for row in shown],
                    "warnings": notes,
                }
            )
        else:
            parts = [Summary(summary.data_lines(data), ["column", "read as", "holds"], columns)]
            parts += [Summary([], ["", "fate", "cause", "units"], shown)] * bool(shown)
            console.show("\n\n".join(map(summary.as_text, parts)))
        outputs.plot(lambda ax: nonparametric.steps(data, ax, survival=survival, by=by), plot)


def _holds(data: Data, name: str) -> str:
    values = data.covariates[name]
    missing = values < 0 if name in data.levels else np.isnan(values)
    if missing.all():
        return "nothing"
    if name in data.levels:
        text = f"{len(data.levels[name]):,} level(s): {listed(list(data.levels[name]), 4)}"
    else:
        text = f"numbers from {np.nanmin(values):g} to {np.nanmax(values):g}"
    return text + f"; {missing.sum():,} missing" * bool(missing.any())
