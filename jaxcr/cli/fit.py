"""jaxcr fit"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from jaxcr.bayes.posterior import posterior
from jaxcr.cli import console, notation, options
from jaxcr.cli.options import Many, option
from jaxcr.core.errors import DataError, Status
from jaxcr.fitting import summary
from jaxcr.fitting.confidence import check_level, level_in_words
from jaxcr.fitting.each import EachFit
from jaxcr.fitting.result import Fit, few_failures, fit_lines
from jaxcr.intervals.interval import Interval, exact_bounds, intervals, measurer_of
from jaxcr.intervals.interval import interval as interval_table
from jaxcr.intervals.methods import METHODS, find_method
from jaxcr.io import store
from jaxcr.report import curves
from jaxcr.report.page.request import SUBJECTS, Request
from jaxcr.report.page.writing import render
from jaxcr.resampling.bootstrap import Bootstrap, can_simulate
from jaxcr.resampling.bootstrap import bootstrap as resample

Estimates = Mapping[str, list[Interval]]


@options.with_model
def command(
    file: options.File,
    *,
    fitting: options.Fitting,
    each: options.Each = None,
    interval: Annotated[Many, option(f"The method: {', '.join(METHODS)}. May be repeated.", "M", "Intervals")] = None,
    level: options.Level = 0.95,
    side: Annotated[str, option("lower or upper: give only that limit, one-sided.", "WORD", "Intervals")] = "both",
    bootstrap: Annotated[
        int | None,
        option("The number of replicates. Default: 1999, if the interval method needs any.", "N", "Intervals"),
    ] = None,
    kind: Annotated[
        str | None, option("The kind of bootstrap: parametric, cases or weights.", "WORD", "Intervals")
    ] = None,
    stratify: Annotated[
        bool,
        option(
            "Resample the failures of uncertain cause separately, with --kind cases.", None, "Intervals", "--stratify"
        ),
    ] = False,
    at: options.At = None,
    target: options.Target = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    plot: Annotated[Path | None, option("Draw the cumulative incidences (png, svg, pdf).", "FILE")] = None,
    report: Annotated[Path | None, option("Write a self-contained HTML report.", "FILE", "Report")] = None,
    subject: Annotated[
        str | None, option(f"What the report is about: {', '.join(SUBJECTS)}. Guessed by default.", "WORD", "Report")
    ] = None,
    unit: Annotated[str | None, option("The name of the unit of time, such as hours or km.", "WORD", "Report")] = None,
    horizon: Annotated[Many, option("Add a forecast for these lengths of time, as 6,12.", "T", "Report")] = None,
    warranty: Annotated[float | None, option("Forecast only the failures up to this age.", "AGE", "Report")] = None,
    cost: Annotated[Many, option("The cost of one failure: a number, or CAUSE=X for each.", "X", "Report")] = None,
    save: Annotated[Path | None, option("Save the fit as JSON; give it as FILE to use it again.", "FILE")] = None,
    out: Annotated[Path | None, option("With --each, write the table to a .csv, .md or .tex file.", "FILE")] = None,
    cache: options.Cache = True,
) -> None:
    """Fit a model to a file of failure times."""
    with console.running(cache) as notes, console.Outputs() as outputs:
        console.check_outputs(file, plot, report, save, out, images=[plot], tables=[out])
        horizons = notation.values(horizon, "--horizon") if horizon else None
        request = Request(None, level, None, seed, subject, unit, horizons, warranty, notation.costs(cost)).checked()
        if report is None and (subject or unit or horizons):
            raise DataError("--subject, --unit and --horizon apply to a report: add --report FILE")
        resampled = bootstrap is not None or kind is not None or stratify
        if each:
            if resampled or plot or report or save or len(notation.names(interval)) > 1:
                raise DataError(
                    "--each takes just one --interval method, and gives no bootstrap, plot, report or saved fit"
                )
            table, lines = _of_each(fitting.fit_each(file, each), notation.names(interval), at, target, level, side)
            console.show_table(table, lines, as_json, notes)
            outputs.table(table, out)
            return
        if out is not None:
            raise DataError("--out writes the table of --each; for one fit, use --json or --report")
        methods = notation.names(interval) or [
            "profile" if fitting.given.get("lacking") == "keep" else "wald",
            *["percentile"] * resampled,
        ]
        verbs = {find_method(name).source for name in methods}
        replicates = 1999 if bootstrap is None else bootstrap
        check_level(level, replicates if "bootstrap" in verbs and replicates > 0 else None, side)
        fitted = fitting.fit(file)
        if save is not None:
            outputs.attempt(store.save, fitted, save)
        where, asked = options.targets(fitted, at, target)
        targets = list(dict.fromkeys([*fitted.model.names, *asked]))
        sources: dict[str, Any] = {"fit": fitted}
        if resampled or "bootstrap" in verbs:
            if not resampled and _only_parametric(methods) and can_simulate(fitted):
                kind = "parametric"  # no method would use resampled cases
            for name in methods:  # the targets then compile while the replicates are refitted
                measurer_of(fitted, name, targets, replicates)
            sources["bootstrap"] = resample(fitted, replicates, seed=seed, kind=kind, stratify=stratify)
        if "posterior" in verbs:
            sources["posterior"] = posterior(fitted, seed=seed)
        estimates = {
            m: intervals(sources[METHODS[m].source], targets, method=m, level=level, side=side) for m in methods
        }
        bounds = [] if interval else exact_bounds(fitted, targets, level, side)
        if bounds:
            estimates = {"exact": bounds, **estimates}
        if as_json:
            console.print_json(_record(fitted, sources.get("bootstrap"), estimates, level, notes) | {"side": side})
        else:
            console.show(summary.as_text(_summary(fitted, sources, estimates, level_in_words(level, side))))
        outputs.plot(lambda ax: curves.incidence(fitted, ax, at=where, level=level), plot)
        if report is not None:
            stated = notation.pairs([each for each in at or () if "=" in each], "--at")
            request = request._replace(targets=targets, at={name: where[name] for name in stated})
            render(sources, notation.names(interval), request, report, notes)


def _of_each(fits: EachFit, methods: list[str], at: Many, wanted: Many, level: float, side: str) -> tuple[Any, list]:
    """A row for each group and target: those that are asked for, or else the parameters."""
    method = methods[0] if methods else None
    targets = options.targets(fits, at, wanted)[1]
    limits = interval_table(fits, targets or None, method=method, level=level, side=side).reset_index()
    about = fits.table.reset_index().iloc[np.arange(len(fits.table)).repeat(len(limits) // len(fits.table))]
    limits.insert(len(fits.table.index.names), "failures", about["failures"].to_numpy())
    limits["status"] = [Status(code).message for code in about["status"]]
    lines = [*fits._describe()[0].lines, ("Limits", f"{level_in_words(level, side)} {method or 'wald'}")]
    return limits, lines


def _summary(fitted: Fit, sources: Mapping[str, Any], estimates: Estimates, level: str) -> summary.Summary:
    lines = fit_lines(fitted)
    lines += [line for verb, source in sources.items() if verb != "fit" for line in source._describe()[0].lines]
    lines.append(("Limits", f"{level} {', '.join(estimates)}"))
    several = len(estimates) > 1
    rows = [
        [row.target, *[method] * several, row.estimate, fitted.se.get(row.target, ""), row.lower, row.upper]
        for target in _point_estimates(estimates)
        for method, found in estimates.items()
        for row in found
        if row.target == target
    ]
    notes = [] if "calibrated" in estimates else few_failures(fitted)
    return summary.Summary(lines, ["", *["method"] * several, "estimate", "se", "lower", "upper"], rows, notes)


def _point_estimates(estimates: Estimates) -> dict[str, float]:
    """The point estimates, from the first method that has every target."""
    return {row.target: row.estimate for row in max(estimates.values(), key=len)}


def _only_parametric(methods: list[str]) -> bool:
    return all(METHODS[name].parametric for name in methods if METHODS[name].source == "bootstrap")


def _record(
    fitted: Fit, boot: Bootstrap | None, estimates: Estimates, level: float, notes: list[str]
) -> dict[str, object]:
    return {
        "data": summary.data_record(fitted.data),
        "model": [text for _, text in summary.model_lines(fitted.model)],
        **{name: getattr(fitted, name) for name in ("path", "loglik", "aic", "bic", "params", "se")},
        "level": level,
        "estimates": _point_estimates(estimates),
        "intervals": {m: {row.target: [row.lower, row.upper] for row in rows} for m, rows in estimates.items()},
        "bootstrap": boot
        and {"kind": boot.kind, "replicates": len(boot.status), "seed": boot.seed, "outcomes": boot.counts},
        "warnings": notes,
    }
