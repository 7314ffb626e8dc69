"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxcr.bayes.posterior import Posterior
from jaxcr.checks.goodness import goodness_of_fit
from jaxcr.core import quantities
from jaxcr.core.data import Setting
from jaxcr.core.errors import DataError, FitError, InferenceWarning
from jaxcr.core.quantities import Quantity
from jaxcr.fitting import summary
from jaxcr.fitting.census import census
from jaxcr.fitting.estimands import Targets
from jaxcr.fitting.result import Fit, few_failures
from jaxcr.fitting.summary import Cell
from jaxcr.intervals.interval import VERBS, Interval, intervals
from jaxcr.intervals.methods import default_method
from jaxcr.report import curves
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import eager
from jaxcr.runtime.files import write_atomically
from jaxcr.runtime.progress import doing

_ROWS_SHOWN, _MOST_CHECKED = 200, 20_000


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
    """Write the data as read, the model and its assumptions, estimates, lives, fit checks and plots.

    `targets`, `method` and `level` are as in `interval`, for the table of estimates. With covariates,
    predictions are made `at` the values given, or else at each one's median or commonest level.

    >>> import pathlib, tempfile, jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.write_report(fit, pathlib.Path(folder, "report.html"))
    """
    fit = source if isinstance(source, Fit) else source.fit
    name = method or default_method(VERBS[type(source)])
    render(fit, {name: intervals(source, targets, method=name, level=level)}, path, level, at, seed)


def typical(fit: Fit, at: Mapping[str, Setting] | None) -> dict[str, Setting]:
    """`at`, completed by the median or the commonest level of each other covariate."""
    data, values = fit.data, dict[str, Setting]()
    for name in fit._encoding.variables:
        column = (
            name if name in data.covariates else next(c for c in data.covariates if c.casefold() == name.casefold())
        )
        seen, weight = data.covariates[column][data.weight > 0], data.weight[data.weight > 0]
        if column in data.levels:
            values[name] = data.levels[column][np.bincount(seen, weight).argmax()]
        else:
            values[name] = float(np.quantile(seen, 0.5, weights=weight, method="inverted_cdf"))
    return values | dict(at or {})


def render(
    fit: Fit,
    estimates: Mapping[str, Sequence[Interval]],
    path: str | os.PathLike[str],
    level: float,
    at: Mapping[str, Setting] | None,
    seed: int,
    notes: Sequence[str] = (),
) -> None:
    import jinja2

    at, causes = typical(fit, at), fit.model.causes
    several = causes if len(causes) > 1 else ()

    def wald(targets: Mapping[str, Quantity]) -> list[Interval]:
        return intervals(fit, targets, level=level)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        names = {0.1: "B10 life", 0.5: "Median life"}
        lives = wald({name: quantities.quantile(p, at=at) for p, name in names.items()})
        gains = [
            (cause, wald({name: quantities.quantile_without(p, cause, at=at) for p, name in names.items()}))
            for cause in several
        ]
        shares = wald({cause: quantities.cause_probability(cause, at=at) for cause in several})
        checks = _checks(fit, seed)
        with doing("drawing the plots"):
            plots = _plots(fit, at, level)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = summary.number
    page = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).render(
        fit=fit,
        counts=census(fit.data),
        data_lines=summary.data_lines(fit.data),
        model_lines=summary.model_lines(fit.model),
        rows=summary.rows_in_words(fit.data, _ROWS_SHOWN),
        estimates=estimates,
        few=few_failures(fit) if "calibrated" not in estimates else [],
        percent=f"{100 * level:g}%",
        at=at,
        last=float(
            np.max(
                fit.data.lower[fit.data.lower < np.inf],
                initial=np.max(fit.data.upper[fit.data.upper < np.inf], initial=0),
            )
        ),
        lives=lives,
        gains=gains,
        shares=shares,
        notes=list(dict.fromkeys([*notes, *(str(w.message) for w in caught if w.category is InferenceWarning)])),
        checks=checks,
        plots=plots,
    )
    write_atomically(path, page.encode())


def _checks(fit: Fit, seed: int) -> list[list[Cell]] | str:
    """The goodness-of-fit rows, or the reason that there are none."""
    if fit.data.weight.sum() > _MOST_CHECKED:
        return f"Not run for more than {_MOST_CHECKED:,} units: call goodness_of_fit yourself."
    try:
        return goodness_of_fit(fit, 499, seed=seed).reset_index().to_numpy().tolist()
    except (FitError, DataError) as error:
        return f"Not available: {error}."


def _plots(fit: Fit, at: Mapping[str, Setting], level: float) -> list[tuple[str, str]]:
    from matplotlib.figure import Figure

    drawings: dict[str, Callable[..., object]] = {
        "Cumulative incidence": curves.incidence,
        "Survival": curves.survival,
        "Hazard by cause": curves.hazard,
        "Weibull probability plot": curves.probability,
        "Lognormal probability plot": functools.partial(curves.probability, paper="lognormal"),
    }
    images = []
    for caption, draw in drawings.items():
        figure, content = Figure(figsize=(5.8, 3.9), layout="constrained"), io.BytesIO()
        draw(fit, figure.subplots(), at=at, level=level)
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
        images.append((caption, base64.b64encode(content.getvalue()).decode()))
    return images
