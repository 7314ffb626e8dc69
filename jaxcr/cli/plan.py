"""jaxcr plan"""

from typing import Annotated

from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.fitting import summary
from jaxcr.fitting.truth import model_for
from jaxcr.studies.plan import plan


def command(
    *,
    param: options.Truth,
    family: options.Families = None,
    fix: options.Fixed = None,
    effect: options.Effect = None,
    copula: options.CopulaName = None,
    tau: options.Tau = None,
    masking: options.Masking = None,
    scheme: Annotated[Many, option(options.SCHEME_HELP + " May be repeated.", "SPEC", "Designs")] = None,
    n: Annotated[int | None, option("Search the removals of so many units ...", "N", "Designs", "--n")] = None,
    failures: Annotated[int | None, option("... with so many failures.", "M", "Designs")] = None,
    duration: Annotated[float | None, option("The longest mean duration allowed.", "T", "Designs")] = None,
    target: Annotated[str | None, option("Rank by its variance, as in 'quantile(0.1)'.", "Q", "Aim")] = None,
    at: Annotated[Many, option("The covariates of the target.", "NAME=VALUE", "Aim")] = None,
    precision: Annotated[
        float | None, option("Find the units for this half-width, on the link scale.", "X", "Aim")
    ] = None,
    level: Annotated[float, option("Of that half-width.", "L", "Aim")] = 0.95,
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
        model = model_for(params, options.families(family), fixed=fixed, effect=effect, **assumed)
        where = {
            name: notation.setting(x, f"--at {name}", [x] if x[:1].isalpha() else None)
            for name, x in notation.pairs(at or (), "--at").items()
        }
        table = plan(
            model,
            params,
            [notation.scheme(spec) for spec in scheme] if scheme else None,
            target=None if target is None else notation.target(target, model, where),
            n=n,
            failures=failures,
            duration=duration,
            precision=precision,
            level=level,
            seed=seed,
        )
        aim = "the determinant of the information" if target is None else f"the link-scale variance of {target}"
        lines = [*summary.model_lines(model), ("Designs", f"{len(table):,}, by {'size' if precision else aim}")]
        table = table.head(max(top, 1)).assign(scheme=lambda rows: rows["scheme"].map(summary.scheme_text))
        console.show_table(table, lines, as_json, notes)
        outputs.table(table, out)
