"""A fit as one self-contained HTML page."""

import datetime
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcr.bayes.posterior import Posterior
from jaxcr.checks.effects import effects
from jaxcr.core.data.record import Setting
from jaxcr.core.errors import InferenceWarning
from jaxcr.core.quantities import catalogue
from jaxcr.core.quantities.expressions import Expression
from jaxcr.core.version import VERSION
from jaxcr.fitting import summary
from jaxcr.fitting.census import census
from jaxcr.fitting.confidence import check_level
from jaxcr.fitting.estimands import Targets
from jaxcr.fitting.result import Fit, few_failures, fit_lines, lacking_causes
from jaxcr.intervals import choice
from jaxcr.intervals.interval import VERBS, Interval, Source, fit_of, intervals, measurer_of
from jaxcr.intervals.methods import find_method
from jaxcr.prediction.forecast import forecast
from jaxcr.report import uncertainty
from jaxcr.report.page import analysis, checking, findings, rounding, verdicts
from jaxcr.report.page.analysis import LIVES, Figures, Topic
from jaxcr.report.page.checking import Check, Varied
from jaxcr.report.page.findings import Finding, Results
from jaxcr.report.page.notes import sorted_notes
from jaxcr.report.page.pictures import Picture, picture, pictures
from jaxcr.report.page.request import FLEET, Request
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import eager
from jaxcr.runtime.files import write_atomically
from jaxcr.runtime.progress import doing
from jaxcr.runtime.threads import in_threads

if TYPE_CHECKING:
    import pandas as pd

_MOST_CALIBRATED = 10_000  # parameters times units; beyond that, calibrating every figure takes minutes
_STEPS = 6  # of a forecast's plot


@eager
def write_report(
    source: Fit | Bootstrap | Posterior,
    path: str | os.PathLike[str],
    *,
    targets: Targets = None,
    method: str | None = None,
    level: float = 0.95,
    at: Mapping[str, Setting] | None = None,
    seed: int = 0,
    subject: str | None = None,
    unit: str | None = None,
    horizon: float | Sequence[float] | None = None,
    warranty: float | None = None,
    cost: float | Mapping[str, float] | None = None,
) -> None:
    """Write one HTML page: the findings and their plots, then tables, then the details in collapsed sections.

    source, path: a fit, a bootstrap or a posterior; the HTML file to write.
    method: for every interval in the text and the tables. By default it is the one that the manual recommends for
        these data, and a fit is resampled if that needs it.
    targets, level: as in `interval`. The targets are the rows of the table of estimates. Any quantities among them
        are also stated as findings, and the plots extend to their times.
    at: the covariates' values to predict at, such as the use condition of an accelerated test. By default a stress is
        at its mildest level, and any other covariate at its median or commonest level.
    seed: of any simulation.
    subject: "fleet", "accelerated" or "clinical", which sets the findings and their wording. By default it is guessed
        from the formula and from the names of the causes and columns.
    unit: of time, such as "hours" or "km". By default it is taken from the dates or the time column's header.
    horizon, warranty, cost: add a forecast, as `forecast` makes it.

    >>> import pathlib, tempfile, jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.write_report(fit, pathlib.Path(folder, "report.html"), unit="cycles")
    """
    fit_of(source, "a report")
    request = Request(targets, level, at, seed, subject, unit, horizon, warranty, cost)
    render({VERBS[type(source)]: source}, [method] if method else [], request, path)


class _Limits(NamedTuple):
    source: Source  # of the main method
    figures: Figures
    estimates: dict[str, list[Interval]]  # the table, by method


class _Evidence(NamedTuple):
    check: Check
    by_tau: Varied | None
    by_odds: Varied | None
    p_values: dict[str, float]  # of each coefficient's term
    pictures: list[Picture]


@eager
def render(
    sources: Mapping[str, Source],
    methods: Sequence[str],
    request: Request,
    path: str | os.PathLike[str],
    notes: Sequence[str] = (),
) -> None:
    """Write the report. `sources` is keyed by "fit", "bootstrap" or "posterior".

    The table of estimates shows every one of `methods`. The rest of the page uses just one.
    """
    check_level(request.checked().level)
    richest = list(sources.values())[-1]  # a bootstrap or a posterior, if there is one
    fit = fit_of(richest, "a report")
    general = [name for name in methods if name != "exact"]  # "exact" applies to only a few targets
    with warnings.catch_warnings(record=True) as caught, doing("writing the report"):
        warnings.simplefilter("always", InferenceWarning)
        topic = Topic.of(fit, request)
        forecast_table = _forecast(richest, request)
        asked = analysis.questions(topic)
        if general:
            method = "calibrated" if "calibrated" in methods else general[0]
        else:
            method = _recommended(richest, topic, asked)
        given = {name: sources.get(find_method(name).source, fit) for name in dict.fromkeys([method, *methods])}
        tasks: list[Callable[[], Any]] = [
            functools.partial(_limits, topic, asked, given, bounding=not general),
            functools.partial(_evidence, topic, asked, given[method], method),
        ]
        limits, evidence = in_threads(lambda task: task(), tasks, 2)
        check = checking.with_rivals(fit, evidence.check)
    source, plots = limits.source, evidence.pictures
    if forecast_table is not None:
        plots.insert(0, picture("Forecast", functools.partial(uncertainty.forecast, forecast_table), topic.unit))
    results = Results(topic, limits.figures, limits.estimates[method], check, evidence.by_tau)
    later = [str(each.message) for each in caught if each.category is InferenceWarning]
    remarks = sorted_notes([*fit.data.source.doubts, *notes, *later])
    page = _template().render(
        topic=topic,
        results=results,
        findings=findings.with_caveats_once(_findings(results, forecast_table), remarks.doubted),
        notes=remarks,
        plots=plots,
        forecast=None if forecast_table is None else forecast_table[forecast_table["asked"]].to_dict("records"),
        effects=verdicts.effects_of(results),
        p_values=evidence.p_values,
        lacking=lacking_causes(fit),
        by_odds=evidence.by_odds,
        counts=census(fit.data),
        data_lines=_data_lines(topic),
        model_lines=summary.model_lines(fit.model) + ([] if source is fit else list(source._describe()[0].lines)),
        estimates=limits.estimates,
        method=method,
        bounded=[] if general or isinstance(source, Posterior) else lacking_causes(fit),
        bayesian=isinstance(source, Posterior),
        few=_wald_cautions(topic) if method.startswith("wald") else [],
        quality=fit_lines(fit)[-1][1],
        today=datetime.date.today().isoformat(),
    )
    write_atomically(path, page.encode())


def _data_lines(topic: Topic) -> list[tuple[str, str]]:
    """The summary of the data, in the subject's wording. Doubts about the file are at the top of the page instead."""
    (head, counts), *rest = summary.data_lines(topic.fit.data)
    counts = counts.replace("units", topic.words.units, 1).replace("failure", topic.words.failure, 1)
    return [(head, counts), *(line for line in rest if line[0] != "Doubt")]


def _wald_cautions(topic: Topic) -> list[str]:
    if lacking_causes(topic.fit) or not few_failures(topic.fit):
        return few_failures(topic.fit)
    return [f"Some figures rest on few {topic.words.failure}s, so their Wald limits are likely to be too narrow."]


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    filters = ("rounded", "percent", "amount", "three_digits", "p_value")
    environment.filters |= {name: getattr(rounding, name) for name in filters}
    environment.globals |= {"names": analysis, "version": VERSION, "poor": checking.POOR_P_VALUE, "Interval": Interval}
    return environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))


def _recommended(source: Source, topic: Topic, asked: Mapping[str, Expression]) -> str:
    """The default interval method of a report."""
    fit = topic.fit
    # Try the parameters first: if they already call for "calibrated", the other targets need not be compiled.
    method = choice.recommended(source, fit.model.names)
    if method != "calibrated":
        method = choice.recommended(source, analysis.all_targets(topic, asked))
    too_slow = source is fit and len(fit.params) * fit.data.weight.sum() > _MOST_CALIBRATED
    return "profile" if method == "calibrated" and too_slow else method


def _forecast(source: Source, request: Request) -> "pd.DataFrame | None":
    if request.horizon is None:
        return None
    asked = np.atleast_1d(np.asarray(request.horizon, float))
    on_the_way = asked.max(initial=0) * np.arange(1, _STEPS) / _STEPS  # so that the plot is a curve
    horizons = np.append(asked, on_the_way) if len(asked) < _STEPS and 0 < on_the_way[0] < np.inf else asked
    options: dict[str, Any] = {"warranty": request.warranty, "cost": request.cost}
    table = forecast(source, horizons, level=request.level, seed=request.seed, **options)
    return table.assign(asked=table["horizon"].isin(asked))


def _limits(topic: Topic, asked: Mapping[str, Expression], given: Mapping[str, Source], bounding: bool) -> _Limits:
    """`given` has the source of each method, with the main one first."""
    request, method = topic.request, next(iter(given))
    sources = {name: choice.source_for(source, name, request.level, request.seed) for name, source in given.items()}

    def limits(name: str, wanted: Targets) -> list[Interval]:
        return intervals(sources[name], wanted, method=name, level=request.level, median=True, bounding=bounding)

    measurer_of(sources[method], method, asked)  # start compiling these while the table's limits are found
    estimates = {name: limits(name, request.targets) for name in sources}
    figures = {} if isinstance(request.targets, Mapping) else {row.target: row for row in estimates[method]}
    missing = {name: name for name in analysis.needed_parameters(topic.fit) if name not in figures}
    figures |= {row.target: row for row in limits(method, {**missing, **asked})}
    return _Limits(sources[method], analysis.completed(topic, figures), estimates)


def _evidence(topic: Topic, asked: Mapping[str, Expression], source: Source, method: str) -> _Evidence:
    """The checks, sensitivity analyses, tests of terms and plots. These are made while the limits are being found."""
    fit = topic.fit
    causes = topic.competing if topic.subject == FLEET else ()
    check = checking.check(fit, topic.request.seed)
    gains = {cause: asked[analysis.gain(next(iter(LIVES)), cause)] for cause in causes}
    shares = {cause: catalogue.share(cause, topic.span.last, at=topic.at) for cause in topic.competing}
    by_tau, by_odds = checking.varied(fit, gains, "tau"), checking.varied(fit, shares, "odds")
    if find_method(method).source == "bootstrap" and not isinstance(source, Bootstrap):
        method = "wald"
    p_values = effects(fit)["p_value"].to_dict() if verdicts.owners_of_effects(topic) else {}
    misfits = [test.cause for test in check.by_level if test.p_value < checking.POOR_P_VALUE]
    return _Evidence(check, by_tau, by_odds, p_values, pictures(topic, source, method, misfits))


def _findings(results: Results, forecast_table: "pd.DataFrame | None") -> list[Finding]:
    """The findings in order. A misfit comes first, since it affects all the others."""
    fit = verdicts.the_fit(results)
    rest = [
        findings.the_data(results),
        *([] if forecast_table is None else [verdicts.the_forecast(results, forecast_table)]),
        findings.the_life(results),
        *findings.what_was_asked(results),
        *findings.the_causes(results),
        *findings.the_gain(results),
        *verdicts.the_effects(results),
    ]
    return [fit, *rest] if fit.caveats else [*rest, fit]
