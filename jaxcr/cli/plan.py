"""jaxcr plan"""

from typing import Annotated

from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.fitting import summary
from jaxcr.fitting.truth import model_for, planned
from jaxcr.runtime.eager import eager
from jaxcr.studies.plan import BY_LEVEL, plan


def command(
    *,
    param: options.Truth,
    family: options.Families = None,
    fix: options.Fixed = None,
    formula: options.Formulas = None,
    effect: options.Effect = None,
    copula: options.CopulaName = None,
    tau: options.Tau = None,
    masking: options.Masking = None,
    scheme: Annotated[Many, option(options.SCHEME_HELP + " May be repeated.", "SPEC", "Designs")] = None,
    n: Annotated[
        int | None, option("Search for the best removals in a progressive test of N units.", "N", "Designs", "--n")
    ] = None,
    failures: Annotated[int | None, option("The number of failures in that test.", "M", "Designs")] = None,
    duration: Annotated[float | None, option("The longest mean duration allowed.", "T", "Designs")] = None,
    target: Annotated[str | None, option("Rank by this target's variance, as in 'quantile(0.1)'.", "Q", "Aim")] = None,
    at: Annotated[Many, option("The covariates of the target.", "NAME=VALUE", "Aim")] = None,
    precision: Annotated[
        float | None,
        option(
            "Find the units needed for this half-width on the link scale; for a life, 0.2 is about 20%.", "X", "Aim"
        ),
    ] = None,
    level: Annotated[float, option("The confidence level of that half-width.", "L", "Aim")] = 0.95,
    top: Annotated[int, option("How many designs to show.", "N")] = 10,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    out: options.Table = None,
    cache: options.Cache = True,
) -> None:
    """Rank designs for a life test, search its removals, or find how many units it needs."""
    with console.running(cache) as notes, console.Outputs() as outputs:
        console.check_outputs(None, out, tables=[out])
        params, fixed = notation.numbers(param, "--param"), notation.numbers(fix or (), "--fix")
        assumed = options.assumptions(copula, tau, masking)
        formulas = options.formulas(formula)
        model = model_for(params, options.families(family), fixed=fixed, formula=formulas, effect=effect, **assumed)
        designs = [notation.scheme(spec) for spec in scheme] if scheme else None
        expanded = eager(planned)(model, params, designs).model if designs and model.has_formulas else model
        where = {
            name: notation.setting(x, f"--at {name}", [x] if x[:1].isalpha() else None)
            for name, x in notation.pairs(at or (), "--at").items()
        }
        table = plan(
            model,
            params,
            designs,
            target=None if target is None else notation.target(target, expanded, where),
            n=n,
            failures=failures,
            duration=duration,
            precision=precision,
            level=level,
            seed=seed,
        )
        aim = "the determinant of the information" if target is None else f"the link-scale variance of {target}"
        lines = [*summary.model_lines(expanded), ("Designs", f"{len(table):,}, by {'size' if precision else aim}")]
        table = table.head(max(top, 1)).assign(scheme=lambda rows: rows["scheme"].map(summary.scheme_text))
        levels = [] if as_json else [name for name in table if name.startswith(BY_LEVEL)]
        console.show_table(table.drop(columns=levels), lines, as_json, notes)
        if levels:
            header = ["expected failures", *(f"design {place + 1}" for place in range(len(table)))]
            rows = [[name.removeprefix(BY_LEVEL), *table[name]] for name in levels]
            console.show("\n" + summary.as_text(summary.Summary([], header, rows)))
        outputs.table(table, out)
