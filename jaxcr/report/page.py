"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxcr.bayes.posterior import Posterior
from jaxcr.checks.observed import coverage
from jaxcr.core.data.record import Setting
from jaxcr.core.errors import InferenceWarning
from jaxcr.fitting import summary
from jaxcr.fitting.census import census
from jaxcr.fitting.confidence import check_level
from jaxcr.fitting.estimands import Targets, typical
from jaxcr.fitting.result import Fit, few_failures, fit_lines, lacking_causes
from jaxcr.formulas.histories import changing_variables
from jaxcr.intervals import choice
from jaxcr.intervals.interval import VERBS, Interval, Source, fit_of, intervals, measurer_of
from jaxcr.intervals.methods import find_method
from jaxcr.report import analysis, curves
from jaxcr.report.bands import Drawer
from jaxcr.report.findings import extrapolation, findings, outside_the_data
from jaxcr.report.residuals import residuals
from jaxcr.report.rounding import rounded
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import eager
from jaxcr.runtime.files import write_atomically
from jaxcr.runtime.progress import doing
from jaxcr.runtime.threads import in_threads

_ROWS_SHOWN, _MOST_RESIDUAL_PLOTS = 200, 4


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
) -> None:
    """Write one page: the findings, then the data, the model and its assumptions, estimates, checks and plots.

    source, path: a fit, a bootstrap or a posterior; the HTML file to write.
    method: for every interval on the page. By default it is the one that the manual recommends for these data, and
        a fit is resampled if that needs it.
    targets, level: as in `interval`. The targets are those of the table of estimates.
    at: the covariates' values to predict at; by default each one's median or commonest level.
    seed: of any simulation.

    >>> import pathlib, tempfile, jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.write_report(fit, pathlib.Path(folder, "report.html"))
    """
    fit_of(source, "a report")
    render({VERBS[type(source)]: source}, [method] if method else [], targets, path, level, at, seed)


@eager
def render(
    sources: Mapping[str, Source],
    methods: Sequence[str],
    targets: Targets,
    path: str | os.PathLike[str],
    level: float,
    at: Mapping[str, Setting] | None,
    seed: int,
    notes: Sequence[str] = (),
) -> None:
    """`sources` go by their verbs. Of several methods the table of estimates shows all, and the rest uses one."""
    import jinja2

    check_level(level)
    richest = list(sources.values())[-1]
    fit = fit_of(richest, "a report")
    general = [name for name in methods if name != "exact"]  # which applies to few targets
    at, span = typical(fit, at), coverage(fit.data)
    questions = analysis.questions(fit, at, span.last)
    if general:
        method = "calibrated" if "calibrated" in methods else general[0]
    else:
        tabled = list(targets.values()) if isinstance(targets, Mapping) else targets
        method = choice.recommended(richest, [fit.model.names, questions.targets, tabled or []])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        found = {
            name: choice.source_for(sources.get(find_method(name).source, fit), name, level, seed)
            for name in dict.fromkeys([method, *methods])
        }

        def limits(name: str, wanted: Targets) -> list[Interval]:
            return intervals(found[name], wanted, method=name, level=level, median=True, bounding=not general)

        slopes = {slot for part in fit.model.parts for slot in part.coefficients.values()} & set(fit.model.names)

        def figures_and_plots() -> tuple[analysis.Analysis, dict[str, list[Interval]], list[tuple[str, str]]]:
            measurer_of(found[method], method, questions.targets)  # so that they compile side by side
            figures = analysis.answer(questions, functools.partial(limits, method))
            return figures, {name: limits(name, targets) for name in found}, _plots(found[method], method, at, level)

        def checks() -> tuple[analysis.Check, analysis.Varied | None, analysis.Varied | None]:
            by_tau, by_odds = (analysis.varied(fit, questions, name) for name in ("tau", "odds"))
            return analysis.check(fit, seed), by_tau, by_odds

        with doing("writing the report"):
            halves: list[Any] = list(in_threads(lambda half: half(), [figures_and_plots, checks], 2))
        (figures, estimates, plots), (check, by_tau, by_odds) = halves
        effects = [row for row in estimates[method] if row.target in slopes]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": summary.number, "rounded": rounded}
    source = found[method]
    page = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).render(
        fit=fit,
        counts=census(fit.data),
        findings=list(findings(fit, figures, effects, check, span, by_tau)),
        cautions=[*fit.data.source.doubts, *outside_the_data(fit, at)],
        data_lines=summary.data_lines(fit.data),
        model_lines=summary.model_lines(fit.model) + ([] if source is fit else list(source._describe()[0].lines)),
        rows=summary.rows_in_words(fit.data, _ROWS_SHOWN),
        estimates=estimates,
        method=method,
        bounded=[] if general or isinstance(source, Posterior) else lacking_causes(fit),
        bayesian=isinstance(source, Posterior),
        few=few_failures(fit) if method.startswith("wald") else [],
        percent=f"{100 * level:g}%",
        at=at,
        span=span,
        outside=functools.partial(extrapolation, span=span),
        life_names=[name[0].upper() + name[1:] for name in analysis.LIVES],
        figures=figures,
        notes=list(dict.fromkeys([*notes, *(str(w.message) for w in caught if w.category is InferenceWarning)])),
        check=check,
        by_tau=by_tau,
        by_odds=by_odds,
        quality=fit_lines(fit)[-1][1],
        plots=plots,
    )
    write_atomically(path, page.encode())


def _plots(source: Source, method: str, at: Mapping[str, Setting], level: float) -> list[tuple[str, str]]:
    from matplotlib.figure import Figure

    fit = fit_of(source, "a report")
    drawer = Drawer(source, method, level)
    drawings: dict[str, Callable[..., object]] = {
        "Cumulative incidence": functools.partial(curves.incidence, at=at),
        "Survival": functools.partial(curves.survival, at=at),
        "Hazard by cause": functools.partial(curves.hazard, at=at),
        "Weibull probability plot": functools.partial(curves.probability, at=at),
        "Lognormal probability plot": functools.partial(curves.probability, paper="lognormal", at=at),
    }
    if variables := fit._encoding.variables:
        drawings["Residuals"] = residuals
        steady = [name for name in variables if name not in changing_variables(fit.data, fit._encoding)]
        for name in steady[:_MOST_RESIDUAL_PLOTS]:
            drawings[f"Residuals against {name}"] = functools.partial(residuals, against=name)
    images = []
    for caption, draw in drawings.items():
        figure, content = Figure(figsize=(5.8, 3.9)), io.BytesIO()
        figure.subplots_adjust(left=0.15, right=0.97, bottom=0.12, top=0.88)  # quicker than a layout engine
        # Bars on the incidences would take as long as the rest of the page, and the shares have their limits.
        draw(drawer._replace(bars=caption == "Survival"), figure.subplots())
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
        images.append((caption, base64.b64encode(content.getvalue()).decode()))
    return images
