"""jaxcr sensitivity"""

from typing import Annotated

from jaxcr.checks.sensitivity import sensitivity
from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.core.quantities import catalogue
from jaxcr.fitting import summary
from jaxcr.report import uncertainty


@options.with_model
def command(
    file: options.File,
    *,
    fitting: options.Fitting,
    odds: Annotated[
        Many,
        option(
            "Instead of tau, vary one cause's odds of being masked, relative to the others', as 0.25,1,4.",
            "X",
            "Masking",
        ),
    ] = None,
    masked_cause: Annotated[
        str | None, option("The cause whose odds vary. Default: the first.", "CAUSE", "Masking")
    ] = None,
    at: options.At = None,
    target: options.Target = None,
    interval: Annotated[str, option("The method: wald, wald-natural or profile.", "M", "Intervals")] = "wald",
    level: options.Level = 0.95,
    as_json: options.Json = False,
    plot: options.Plot = None,
    out: options.Table = None,
    cache: options.Cache = True,
) -> None:
    """Show how estimates depend on what the data cannot test. Here --tau takes several values, as 0,0.25,0.5."""
    with console.running(cache) as notes, console.Outputs() as outputs:
        console.check_outputs(file, plot, out, images=[plot], tables=[out])
        swept = {} if odds or masked_cause else {name: fitting.given.pop(name, None) for name in ("tau", "copula")}
        fit = fitting.fit(file)
        where, targets = options.targets(fit, at, target)
        usual = [catalogue.quantile(0.5, cause, at=where) for cause in fit.model.causes]
        table = sensitivity(
            fit,
            targets or usual,
            tau=notation.values([swept["tau"]], "--tau") if swept.get("tau") else None,
            copula=swept.get("copula"),
            odds=notation.values(odds, "--odds") if odds else None,
            cause=masked_cause,
            method=interval,
            level=level,
        )
        lines = [*summary.data_lines(fit.data), *summary.model_lines(fit.model), ("Varied", table.attrs["assumption"])]
        console.show_table(table, [*lines, ("Limits", f"{100 * level:g}% {interval}")], as_json, notes)
        outputs.table(table, out)
        outputs.plot(lambda ax: uncertainty.sensitivity(table, ax), plot)
