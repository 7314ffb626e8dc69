"""jaxcr effects"""

from typing import Annotated

from jaxcr.bayes.posterior import posterior
from jaxcr.checks.effects import effects
from jaxcr.cli import console, options
from jaxcr.cli.options import option
from jaxcr.fitting.confidence import check_level
from jaxcr.fitting.result import few_failures, fit_lines
from jaxcr.intervals.choice import source_for
from jaxcr.intervals.methods import find_method
from jaxcr.runtime.eager import warn


@options.with_model
def command(
    file: options.File,
    *,
    fitting: options.Fitting,
    method: Annotated[
        str, option("The interval method, such as wald or profile.", "M", "Intervals", "--method", "--interval")
    ] = "wald",
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Table = None,
    cache: options.Cache = True,
) -> None:
    """Give the covariates' time or hazard ratios, with a test of each term."""
    with console.running(cache) as notes, console.Outputs() as outputs:
        console.check_outputs(file, out, tables=[out])
        check_level(level)
        bayesian = find_method(method).source == "posterior"
        fit = fitting.fit(file)
        source = posterior(fit, seed=seed) if bayesian else source_for(fit, method, level, seed)
        table = effects(source, method=method, level=level)
        for note in few_failures(fit)[:1] if method.startswith("wald") else []:
            warn(note)
        lines = [*fit_lines(fit), ("Limits", f"{100 * level:g}% {method}")]
        lines.append(("Tests", f"{table.attrs['test']}, that all of a term's coefficients are 0 for that cause"))
        console.show_table(table.reset_index(), lines, as_json, notes)
        outputs.table(table, out)
