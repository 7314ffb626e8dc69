"""jaxcr fit"""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from jaxcr.bayes.posterior import posterior
from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.core import quantities
from jaxcr.core.data import Setting
from jaxcr.core.errors import DataError
from jaxcr.fitting import summary
from jaxcr.fitting.estimands import One, typical
from jaxcr.fitting.fit import fit
from jaxcr.fitting.levels import check_level
from jaxcr.fitting.result import Fit, few_failures, fit_lines
from jaxcr.intervals.interval import Interval, intervals
from jaxcr.intervals.methods import METHODS, find_method
from jaxcr.io import store
from jaxcr.report import curves, page
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.resampling.bootstrap import bootstrap as resample
from jaxcr.runtime.files import write_atomically

Estimates = Mapping[str, list[Interval]]
_IMAGES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@options.with_reading
def command(
    file: options.File,
    *,
    reading: dict[str, str],
    family: options.Families = None,
    shared: options.Shared = None,
    fix: options.Fixed = None,
    formula: options.Formulas = None,
    effect: options.Effect = None,
    ancillary: options.Ancillary = None,
    start: Annotated[Many, option("Start the search here.", "P=V", "Model")] = None,
    lacking: Annotated[str, option("keep: bound a cause that has no failures.", "WORD", "Model")] = "raise",
    interval: Annotated[Many, option(f"{', '.join(METHODS)}. May be repeated.", "M", "Intervals")] = None,
    level: Annotated[float, option("Confidence level.", "L", "Intervals")] = 0.95,
    bootstrap: Annotated[int | None, option("Replicates; 1999 if an interval needs them.", "N", "Intervals")] = None,
    kind: Annotated[str | None, option("Of bootstrap: parametric or cases.", "WORD", "Intervals")] = None,
    stratify: Annotated[bool, option("Resample unknown causes apart.", None, "Intervals", "--stratify")] = False,
    at: Annotated[Many, option("Predict at time T, or at COVARIATE=VALUE. May be repeated.", "T", "Intervals")] = None,
    target: Annotated[Many, option("Also estimate, say, 'quantile(0.1)' or 'mean_life()'.", "Q", "Intervals")] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    plot: Annotated[Path | None, option("Draw the cumulative incidences (png, svg, pdf).", "FILE")] = None,
    report: Annotated[Path | None, option("Write a self-contained HTML report.", "FILE")] = None,
    save: Annotated[Path | None, option("Save the fit as JSON; give it as FILE to use it again.", "FILE")] = None,
    cache: options.Cache = True,
) -> None:
    """Fit a model to a file of failure times."""
    with console.running(cache) as notes, console.Outputs() as outputs:
        console.check_outputs(file, plot, report, save)
        if plot is not None and plot.suffix.lower() not in _IMAGES:
            raise DataError(f"{plot}: a plot's name must end in {', '.join(_IMAGES)}")
        resampled = bootstrap is not None or kind is not None or stratify
        methods = notation.names(interval) or ["profile" if lacking == "keep" else "wald", *["percentile"] * resampled]
        verbs = {find_method(name).source for name in methods}
        replicates = 1999 if bootstrap is None else bootstrap
        check_level(level, replicates if "bootstrap" in verbs and replicates > 0 else None)
        if file.suffix.lower() != ".json":
            fitted = fit(
                options.read_file(file, reading),
                options.families(family),
                shared=notation.names(shared),
                fixed=notation.numbers(fix or (), "--fix"),
                formula=options.formulas(formula),
                effect=effect,
                start=notation.numbers(start or (), "--start"),
                lacking=lacking,
                ancillary=options.ancillary(ancillary),
            )
        elif reading or family or shared or fix or formula or effect or start or ancillary:
            raise DataError("a saved fit has its data and its model: leave out the flags for those")
        else:
            fitted = store.load(file)
        if save is not None:
            outputs.attempt(store.save, fitted, save)
        where, targets = _targets(fitted, at or [], target or [])
        sources: dict[str, Any] = {"fit": fitted}
        if resampled or "bootstrap" in verbs:
            sources["bootstrap"] = resample(fitted, replicates, seed=seed, kind=kind, stratify=stratify)
        if "posterior" in verbs:
            sources["posterior"] = posterior(fitted, seed=seed)
        estimates = {m: intervals(sources[METHODS[m].source], targets, method=m, level=level) for m in methods}
        if as_json:
            console.print_json(_record(fitted, sources.get("bootstrap"), estimates, level, notes))
        else:
            console.show(summary.as_text(_summary(fitted, sources, estimates, level)))
        if plot is not None:
            outputs.attempt(_plot, fitted, plot, where, level)
        if report is not None:
            page.render(sources, notation.names(interval), targets, report, level, where, seed, notes)


def _targets(fitted: Fit, at: list[str], wanted: list[str]) -> tuple[dict[str, Setting], list[One]]:
    where: dict[str, Any] = notation.pairs([each for each in at if "=" in each], "--at")
    where = {
        name: notation.setting(text, f"--at {name}", fitted._encoding.levels.get(name)) for name, text in where.items()
    }
    fitted._encoding.columns(where := typical(fitted, where))
    times = [notation.number(each, "--at") for each in notation.names(each for each in at if "=" not in each)]
    targets: list[One] = list(fitted.model.names)
    for time in times:
        targets += [quantities.survival(time, at=where)]
        targets += [quantities.incidence(cause, time, at=where) for cause in fitted.model.causes]
    targets += [notation.target(text, fitted.model, where) for text in wanted]
    return where, list(dict.fromkeys(targets))


def _summary(fitted: Fit, sources: Mapping[str, Any], estimates: Estimates, level: float) -> summary.Summary:
    lines = fit_lines(fitted)
    lines += [line for verb, source in sources.items() if verb != "fit" for line in source._describe()[0].lines]
    lines.append(("Limits", f"{100 * level:g}% {', '.join(estimates)}"))
    several = len(estimates) > 1
    rows = [
        [row.target, *[method] * several, row.estimate, fitted.se.get(row.target, ""), row.lower, row.upper]
        for group in zip(*estimates.values(), strict=True)
        for method, row in zip(estimates, group, strict=True)
    ]
    notes = [] if "calibrated" in estimates else few_failures(fitted)
    return summary.Summary(lines, ["", *["method"] * several, "estimate", "se", "lower", "upper"], rows, notes)


def _record(
    fitted: Fit, boot: Bootstrap | None, estimates: Estimates, level: float, notes: list[str]
) -> dict[str, object]:
    return {
        "data": summary.data_record(fitted.data),
        "model": [text for _, text in summary.model_lines(fitted.model)],
        **{name: getattr(fitted, name) for name in ("path", "loglik", "aic", "bic", "params", "se")},
        "level": level,
        "estimates": {row.target: row.estimate for row in next(iter(estimates.values()))},
        "intervals": {m: {row.target: [row.lower, row.upper] for row in rows} for m, rows in estimates.items()},
        "bootstrap": boot
        and {"kind": boot.kind, "replicates": len(boot.status), "seed": boot.seed, "outcomes": boot.counts},
        "warnings": notes,
    }


def _plot(fitted: Fit, path: Path, where: Mapping[str, Setting], level: float) -> None:
    from matplotlib.figure import Figure

    figure, content = Figure(figsize=(6.4, 4.2), layout="constrained"), io.BytesIO()
    curves.incidence(fitted, figure.subplots(), at=where, level=level)
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
