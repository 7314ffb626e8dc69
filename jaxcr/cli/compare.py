"""jaxcr compare"""

from pathlib import Path
from typing import Annotated

from jaxcr.checks.compare import compare
from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.report.tables import write_table


@options.with_reading
def command(
    file: options.File,
    *,
    reading: dict[str, str],
    family: Annotated[
        Many, option("A family to try, or weibull:shape to share its shape. Default: seven common ones.", "F", "Model")
    ] = None,
    formula: options.Formulas = None,
    effect: options.Effect = None,
    ancillary: options.Ancillary = None,
    copula: options.CopulaName = None,
    tau: options.Tau = None,
    masking: options.Masking = None,
    by_cause: Annotated[bool, option("Choose a family for each cause.", None, "Model", "--by-cause")] = False,
    goodness: Annotated[bool, option("Add AICc and three tests of fit.", None, None, "--goodness")] = False,
    replicates: Annotated[int, option("The number of refits for the p-values of --goodness.", "N")] = 999,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: Annotated[Path | None, option("Write the ranking to a .csv, .md or .tex file.", "FILE")] = None,
    cache: options.Cache = True,
) -> None:
    """Rank families by AIC and BIC, and test nested models."""
    with console.running(cache) as notes:
        console.check_outputs(file, out, tables=[out])
        data = options.read_file(file, reading)
        result = compare(
            data,
            notation.names(family) or None,
            formula=options.formulas(formula),
            effect=effect,
            ancillary=options.ancillary(ancillary),
            **options.assumptions(copula, tau, masking),
            goodness=goodness,
            replicates=replicates,
            seed=seed,
            by_cause=by_cause,
        )
        if as_json:
            tables = {"models": result.table.reset_index(), "tests": result.tests}
            tables |= {} if result.by_cause is None else {"by_cause": result.by_cause}
            console.print_json({name: table.to_dict("records") for name, table in tables.items()} | {"warnings": notes})
        else:
            console.show(result)
        if out is not None:
            write_table(result, out)
