"""The plots of a report. The first two are shown beside the findings."""

import base64
import functools
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxcr.bayes.posterior import Posterior
from jaxcr.checks.stress import stress_columns
from jaxcr.core.quantities import catalogue
from jaxcr.fitting.census import census
from jaxcr.fitting.result import lacking_causes
from jaxcr.formulas.histories import changing_variables
from jaxcr.intervals.interval import Source, intervals
from jaxcr.report import curves, style
from jaxcr.report.bands import Drawer
from jaxcr.report.life_stress import life_stress
from jaxcr.report.page.analysis import Topic
from jaxcr.report.page.request import CLINICAL
from jaxcr.report.paper import printed_paper, probability
from jaxcr.report.residuals import residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RESIDUAL_PLOTS, _MOST_CAUSES, _MOST_ARMS = 4, 6, 6
Drawings = dict[str, Callable[..., "Axes"]]  # by caption


class Picture(NamedTuple):
    caption: str
    image: str  # SVG, in base 64


def pictures(topic: Topic, source: Source, method: str, misfits: list[str]) -> list[Picture]:
    """`misfits` are the causes whose life-stress line or common shape is rejected."""
    drawer = _with_bands(topic, source, method)
    drawings = _stress_plots(topic, misfits) if topic.levels else _curve_plots(topic)
    return [picture(caption, functools.partial(draw, drawer), topic.unit) for caption, draw in drawings.items()]


def _with_bands(topic: Topic, source: Source, method: str) -> Drawer:
    """Use Wald or credible bands if the report's method is too slow for a band. Each plot's title names its method."""
    drawer = Drawer(source, method, topic.request.level, bars=False)
    if drawer.has_bands or lacking_causes(topic.fit):
        return drawer
    return drawer._replace(method="credible" if isinstance(source, Posterior) else "wald")


def picture(caption: str, draw: Callable[["Axes"], "Axes"], unit: str) -> Picture:
    """Draw one plot as SVG, with the unit of time on its axes."""
    from matplotlib.figure import Figure

    figure, content = Figure(figsize=(5.4, 3.5)), io.BytesIO()
    figure.subplots_adjust(left=0.165, right=0.95, bottom=0.135, top=0.88)  # quicker than a layout engine
    ax = draw(figure.subplots())
    for axis in (ax.xaxis, ax.yaxis):
        if unit and axis.get_label_text() in ("time", "time from now"):
            axis.set_label_text(style.plain(f"{axis.get_label_text()} ({unit})"))
    if ax.get_xscale() == "linear" and ax.get_xlabel().startswith("time") and 1000 < ax.get_xlim()[1] < 1e8:
        if not ax.texts:  # if there are numbers at risk, the ticks must stay above them
            ax.locator_params(axis="x", nbins=5)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_title(ax.get_title("left"), fontsize="small", color="0.3", loc="left")
    overflows = len(ax.texts) > 0 or ax.get_title("left").count("\n") > 1  # numbers at risk, or a long title
    figure.savefig(
        content, format="svg", bbox_inches="tight" if overflows else None, metadata={"Date": None, "Creator": None}
    )
    return Picture(caption, base64.b64encode(content.getvalue()).decode())


def _curve_plots(topic: Topic) -> Drawings:
    fit, at = topic.fit, topic.at
    until = max(topic.span.last, topic.latest_asked)
    drawings: Drawings = {"Cumulative incidence": functools.partial(curves.incidence, at=at, until=until)}
    survival = functools.partial(curves.survival, at=at, until=until)
    changing = changing_variables(fit.data, fit._encoding)
    steady = [name for name in fit._encoding.variables if name not in changing]
    if topic.subject == CLINICAL:
        arms = [name for name in steady if 0 < len(fit._encoding.levels.get(name, ())) <= _MOST_ARMS]
        if arms:
            drawings[f"Event-free survival, by {arms[0]}"] = functools.partial(
                survival, at=None, by=arms[0], at_risk=True
            )
        else:
            drawings["Event-free survival"] = functools.partial(survival, at_risk=True)
    else:
        printed = {printed_paper(family) for family in fit.model.families}
        own = "own" if len(fit.model.causes) == 1 or (len(printed) == 1 and None not in printed) else "weibull"
        other = "weibull" if own == "own" and printed != {"weibull"} else "lognormal"
        on_paper = functools.partial(probability, at=at, until=topic.latest_asked or None)
        drawings["Probability plot"] = functools.partial(on_paper, paper=own)
        drawings[f"The same on {other.capitalize()} paper"] = functools.partial(on_paper, paper=other)
        drawings["Survival"] = survival
    drawings["Hazard by cause"] = functools.partial(curves.hazard, at=at, until=until)
    if fit._encoding.variables:
        drawings["Residuals"] = residuals
    for name in steady[:_MOST_RESIDUAL_PLOTS]:
        drawings[f"Residuals against {name}"] = functools.partial(residuals, against=name)
    return drawings


def _stress_plots(topic: Topic, misfits: list[str]) -> Drawings:
    """The plots of an accelerated test. Causes that fit poorly come first, then those that depend on the stress."""
    assert topic.levels is not None
    fit, names, known = topic.fit, topic.levels.names, census(topic.fit.data).known
    parts = [part for part in fit.model.parts if part.label not in lacking_causes(fit)]
    parts.sort(key=lambda part: (part.label not in misfits, not stress_columns(part, names), -known[part.label]))
    [median] = intervals(fit, catalogue.quantile(0.5, at=topic.at), method="wald")
    until = max(topic.latest_asked, median.estimate if median.estimate < float("inf") else 0.0) or None
    drawings: Drawings = {}
    for part in parts[:_MOST_CAUSES]:
        cause = part.label
        whose = f": cause {cause}" if topic.competing else ""
        for name in names:
            caption = f"Life against {name if len(names) > 1 else 'stress'}{whose}"
            drawings[caption] = functools.partial(life_stress, stress=name, cause=cause, at=topic.at)
            if name == names[0]:
                on_paper = functools.partial(probability, paper="own", by=names, cause=cause, at=topic.at, until=until)
                drawings[f"Probability plot at each level{whose}"] = on_paper
    return drawings | {"Residuals": residuals}
