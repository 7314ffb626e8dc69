"""jaxcr forecast"""

from pathlib import Path
from typing import Annotated

from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.core.errors import DataError
from jaxcr.fitting import summary
from jaxcr.io.read import read_columns
from jaxcr.prediction.forecast import forecast
from jaxcr.report import uncertainty


@options.with_model
def command(
    file: options.File,
    *,
    fitting: options.Fitting,
    each: options.Each = None,
    horizon: Annotated[
        list[str], option("Lengths of time from now, as 30,60,90.", "T", "Forecast", "--horizon", "--horizons")
    ],
    units: Annotated[
        Path | None,
        option(
            "Forecast these units instead. Columns: the covariates, and any of time, count and delay.",
            "FILE",
            "Forecast",
        ),
    ] = None,
    warranty: Annotated[float | None, option("Count only the failures up to this age.", "AGE", "Forecast")] = None,
    cost: Annotated[Many, option("The cost of one failure: a number, or CAUSE=X for each.", "X", "Forecast")] = None,
    without: Annotated[Many, option("Forecast as if this cause were removed.", "CAUSE", "Forecast")] = None,
    per_period: Annotated[
        bool, option("Count from each horizon to the next, not from now.", None, "Forecast", "--per-period")
    ] = False,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    plot: options.Plot = None,
    out: options.Table = None,
    cache: options.Cache = True,
) -> None:
    """Forecast how many of the units still running will fail, and of what."""
    with console.running(cache) as notes, console.Outputs() as outputs:
        for source in (file, units):
            console.check_outputs(source, plot, out, images=[plot], tables=[out])
        if each and plot:
            raise DataError("--plot draws one forecast: leave it out with --each")
        horizons, costs = notation.values(horizon, "--horizon"), notation.costs(cost)
        fit = fitting.fit_each(file, each) if each else fitting.fit(file)
        others = None if units is None else read_columns(units)
        table = forecast(
            fit,
            horizons,
            units=others,
            level=level,
            seed=seed,
            warranty=warranty,
            cost=costs,
            without=notation.names(without),
            per_period=per_period,
        )
        whose = "the units that are censored in the data" if units is None else f"the units of {units}"
        lines = [*summary.data_lines(fit.data), *summary.model_lines(fit.model)]
        lines.append(("Forecast", f"further failures among {whose}, with {100 * level:g}% prediction limits"))
        counted = ["each period's failures, since the horizon before it"] * per_period
        counted += [] if warranty is None else [f"only failures up to age {warranty:g}"]
        counted += [f"as if cause {cause} were removed" for cause in notation.names(without)]
        lines += [("Counted", "; ".join(counted))] * bool(counted)
        console.show_table(table, lines, as_json, notes)
        outputs.table(table, out)
        outputs.plot(lambda ax: uncertainty.forecast(table, ax), plot)
