"""Rank models by AIC and BIC, and test the nested ones against each other."""

import collections
import contextlib
import itertools
import math
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcr.checks import family_choice
from jaxcr.checks.equal_masking import MaskingPart, equal_masking
from jaxcr.checks.goodness import COLUMNS, statistics
from jaxcr.checks.labels import labels_of
from jaxcr.checks.nesting import nested
from jaxcr.core.data.record import Data, Label, spell_out
from jaxcr.core.errors import DataError, FitError, InferenceWarning
from jaxcr.core.families.generators import split_outside_brackets
from jaxcr.core.families.record import Family
from jaxcr.core.model.copulas import Copula
from jaxcr.core.model.specification import Model
from jaxcr.engine.restricted import assumption_names
from jaxcr.fitting import summary
from jaxcr.fitting.binding import ModelSpec, bind, for_fitting, used_rows
from jaxcr.fitting.census import check_rows
from jaxcr.fitting.fit import fit, prepare_fit
from jaxcr.fitting.result import Fit, corrected_aic, lacking_causes, require_a_likelihood
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.progress import report

if TYPE_CHECKING:
    import pandas as pd

_COMPARING = "comparing models by AIC, BIC or a likelihood ratio"
_USUAL = ("exponential", "weibull", "burr12", "lognormal", "loglogistic", "gamma", "gompertz")
_AHEAD = 3  # models that compile while an earlier one is fitted
_ROUNDING = 1e-6  # a likelihood ratio further below 0 than this shows that the larger model missed its maximum


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(summary.Described):
    """Made by `compare`. `table` ranks the models by AIC, and gives the `problem` of any that has no fit.

    `tests` has the likelihood-ratio tests of nested pairs, and `fits` the fits by label.
    With `by_cause=True`, `by_cause` ranks the families for each cause, while the other causes have their best ones.
    """

    table: "pd.DataFrame"
    tests: "pd.DataFrame"
    fits: dict[str, Fit]
    by_cause: "pd.DataFrame | None" = None

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC."""
        return next(iter(self.fits.values()))

    def _describe(self) -> list[summary.Summary]:
        ranked = self.table.drop(columns="problem").loc[list(self.fits)].reset_index()
        problems = [f"{name}: {problem}" for name, problem in self.table["problem"].items() if problem]
        data = summary.data_lines(next(iter(self.fits.values())).data)
        parts = [summary.Summary(data, list(ranked), ranked.to_numpy().tolist(), problems)]
        if self.by_cause is not None:
            lines = [("Causes", "the families ranked for each cause, while the other causes keep their best ones")]
            parts.append(summary.Summary(lines, list(self.by_cause), self.by_cause.to_numpy().tolist()))
        if len(self.tests):
            lines = [("Tests", "likelihood ratios of nested models; a small p-value rejects the simpler one")]
            parts.append(summary.Summary(lines, list(self.tests), self.tests.to_numpy().tolist()))
        return parts


class _Entry(NamedTuple):
    """A model to rank."""

    wish: str | None  # the user's own label
    model: Model
    outcome: Fit | Exception | None  # of fitting it, if that has been done


class _Row(NamedTuple):
    """A row of `Comparison.table`."""

    parameters: int
    loglik: float = math.nan
    aic: float = math.nan
    bic: float = math.nan
    problem: str = ""


@eager
def compare(
    data: Data | Sequence[Fit] | Mapping[str, Fit],
    models: Sequence[ModelSpec | Fit] | Mapping[str, ModelSpec | Fit] | None = None,
    *,
    formula: str | Mapping[Label, str | None] | None = None,
    effect: str | None = None,
    ancillary: Mapping[str, str] | None = None,
    copula: str | Copula | None = None,
    tau: float | None = None,
    masking: str | None = None,
    goodness: bool = False,
    replicates: int = 999,
    seed: int = 0,
    by_cause: bool = False,
) -> Comparison:
    """Fit several models to the same data. One that has no maximum is listed with the reason.

    `models` is a list, or a dict by label, of anything that `fit` takes. A family's name may carry the
    parameters to share, as in "weibull:shape". By default the exponential, Weibull, Burr XII, lognormal,
    log-logistic, gamma and Gompertz families are compared, with a common Weibull shape and with equal rates as well.
    The keywords apply to all but ready-made `Model`s and fits. Fits of the same times and causes may be given in place
    of the data and the models; each is taken as it is, with its own covariates.

    With `masking="by-cause"`, each model is fitted with equal masking too. The chances of masking are then counted
    in every row's parameters and log-likelihood.

    formula, effect, ancillary, copula, tau: as in `Model`.
    goodness: add `aicc`, and what `goodness_of_fit` gives for all causes together: `ks`, `cvm` and `ad`, each with
        its p-value.
    by_cause: choose a family for each cause, from `models`, which must then be a list of families. From the best
        common family, it changes one cause's family at a time until the AIC stops falling. `best` is the final fit.
    replicates, seed: the number of refits for the p-values of `goodness`, and their random seed.

    >>> import jaxcr as cr
    >>> cr.compare(cr.datasets.appliance(), ["exponential", "weibull"]).table.index.tolist()
    ['weibull', 'exponential']
    """
    import pandas as pd

    data, models = _fits_or_models(data, models)
    check_rows(data)
    check_count("replicates", replicates)
    require_a_likelihood(data, _COMPARING)
    options = {"formula": formula, "effect": effect, "ancillary": ancillary, "copula": copula, "tau": tau}
    if by_cause:
        entries, families = _for_each_cause(data, _USUAL if models is None else models, **options, masking=masking)
    else:
        entries, families = _as_listed(data, models, masking, **options), None
    wishes, bound, sources = zip(*entries, strict=True)
    chosen: dict[str, Model] = dict(zip(labels_of(bound, wishes), bound, strict=True))
    given = {label: spec for label, spec in zip(chosen, sources, strict=True) if spec is not None}
    left_out = equal_masking(data) if any(model.masking for model in chosen.values()) else MaskingPart(0.0, 0)
    fits, rows = {}, {}
    for done, (label, model) in enumerate(_compiling_ahead(data, chosen, fitted=given)):
        report("Fitting", done, len(chosen))
        try:
            fits[label] = _with_a_maximum(given[label]) if label in given else fit(data, model)
            rows[label] = _row(fits[label], left_out)
        except (FitError, DataError) as error:
            rows[label] = _Row(len(model.names), problem=str(error))
    report("Fitting", len(chosen), len(chosen))
    if not fits:
        label, row = next(iter(rows.items()))
        raise FitError(f"no model could be fitted. {label}: {row.problem}")
    table = pd.DataFrame(list(rows.values()), index=list(rows)).sort_values("aic", kind="stable").rename_axis("model")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if goodness:
        _add_goodness(table, fits, replicates, seed)
    ranked = {label: fits[label] for label in table.index if label in fits}
    return Comparison(table, _ratio_tests(fits, rows), ranked, families)


def _as_listed(data: Data, models: Any, masking: str | None, **options: Any) -> list[_Entry]:
    if models is None:
        models = list(_USUAL)
        models += ["weibull:shape", "exponential:rate"] * (len(data.causes) > 1)
    specs = models.items() if isinstance(models, Mapping) else [(None, spec) for spec in _listed(models)]
    if not specs:
        raise DataError("compare needs at least one model")
    entries = []
    for label, spec in specs:
        for way in dict.fromkeys([None, None if isinstance(spec, Model | Fit) else masking]):
            model = _model(data, spec, **options, masking=way)
            wish = None if label in (None, "") else str(label) + ", masking by cause" * bool(way)
            entries.append(_Entry(wish, model, spec if isinstance(spec, Fit) else None))
    return entries


def _for_each_cause(data: Data, models: Any, **options: Any) -> tuple[list[_Entry], "pd.DataFrame"]:
    """The common families, the best choice and its rivals for one cause; and the table of those rivals."""
    import pandas as pd

    families: list[Any] = _listed(models)
    if not families or not all(map(_is_a_family, families)):
        raise DataError(
            "by_cause needs a list of families, such as ['weibull', 'lognormal'], with no shared parameters"
        )
    tried: dict[family_choice.Choice, _Entry] = {}

    def aic_of(choice: family_choice.Choice) -> float:
        model = _model(data, {cause: families[k] for cause, k in zip(data.causes, choice, strict=True)}, **options)
        try:
            fitted = fit(data, model)
        except (FitError, DataError) as error:
            tried[choice] = _Entry(None, model, error)
            return math.inf
        tried[choice] = _Entry(None, model, fitted)
        return fitted.aic

    chosen = family_choice.choose(len(data.causes), len(families), aic_of)
    shown, rows = [choice for choice in tried if len(set(choice)) == 1], []
    for k, cause in enumerate(data.causes):
        rivals = [choice for choice in chosen.rivals(k, len(families)) if choice in tried]
        shown += rivals
        for choice in sorted(rivals, key=chosen.aic.__getitem__):
            gap = chosen.aic[choice] - chosen.aic[chosen.best]
            rows.append((cause, tried[choice].model.families[k].name, gap if gap < math.inf else math.nan))
    entries = [tried[choice] for choice in dict.fromkeys(shown)]
    return entries, pd.DataFrame(rows, columns=["cause", "family", "delta_aic"])


def _is_a_family(spec: object) -> bool:
    return isinstance(spec, Family) or (isinstance(spec, str) and len(split_outside_brackets(spec, ":,")) == 1)


def _add_goodness(table: "pd.DataFrame", fits: Mapping[str, Fit], replicates: int, seed: int) -> None:
    units = float(next(iter(fits.values())).data.weight.sum())
    table.insert(4, "aicc", [corrected_aic(row.aic, row.parameters, units) for row in table.itertuples()])
    names = ["ks", "ks_p_value", *COLUMNS[2:]]
    for name in names:
        table.insert(len(table.columns) - 1, name, math.nan)
    for label, fitted in fits.items():
        try:
            found = statistics(fitted, replicates, seed)[0]
            table.loc[label, names[: len(found)]] = found
        except FitError as error:
            warn(f"the fit of {label} cannot be tested: {error}")


def _with_a_maximum(given: Fit | Exception) -> Fit:
    """The fit, or a `FitError` from refitting it if a cause has no failures: such a fit has no AIC."""
    if isinstance(given, Exception):
        raise given
    return fit(given.data, given.model) if lacking_causes(given) else given


def _row(fitted: Fit, left_out: MaskingPart) -> _Row:
    extra = MaskingPart(0.0, 0) if fitted.model.masking else left_out
    size, loglik = len(fitted.params) + extra.parameters, fitted.loglik + extra.loglik
    return _Row(size, loglik, aic=2 * size - 2 * loglik, bic=size * math.log(fitted.data.weight.sum()) - 2 * loglik)


def _ratio_tests(fits: Mapping[str, Fit], rows: Mapping[str, _Row]) -> "pd.DataFrame":
    import pandas as pd
    from scipy.special import chdtrc

    tests = []
    for (null, small), (alternative, large) in itertools.permutations(fits.items(), 2):
        df = rows[alternative].parameters - rows[null].parameters
        if df > 0 and nested(small, large):
            ratio = 2 * (rows[alternative].loglik - rows[null].loglik)
            ratio = max(ratio, 0.0) if ratio > -_ROUNDING else math.nan
            tests.append((null, alternative, ratio, df, float(chdtrc(df, ratio))))
    return pd.DataFrame(tests, columns=["null", "alternative", "statistic", "df", "p_value"])


def ranking(own: Fit, families: Sequence[str]) -> list[tuple[str, float]]:
    """Other families with the same covariates, best first, each with its AIC minus that of the fit."""
    options = {name: each for name, each in own.model.options.items() if name not in ("shared", "fixed", "ancillary")}
    options["fixed"] = {name: value for name, value in own.model.held if name in assumption_names(own.model)}
    models = {name: Model(name, own.model.causes, **options) for name in families if not own.data.needs_sandwich}
    models = {name: each for name, each in models.items() if repr(each) != repr(own.model)}
    changes = {}
    for name, model in _compiling_ahead(own.data, models):
        with contextlib.suppress(FitError, DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)  # they concern models that the user did not ask for
            changes[name] = fit(own.data, model).aic - own.aic
    return sorted(changes.items(), key=lambda item: item[1])


def _fits_or_models(data: Any, models: Any) -> tuple[Data, Any]:
    """Fits that are given in place of the data supply both the data and the models."""
    if isinstance(data, Fit):
        data, models = [data, *([] if models is None else _listed(models))], None
    if isinstance(data, list | tuple | Mapping):
        fits = list(data.values() if isinstance(data, Mapping) else data)
        if models is not None or not fits or not all(isinstance(each, Fit) for each in fits):
            raise DataError("give compare the result of cr.read and some models, or just a list of fits")
        data, models = fits[0].data, data
    if isinstance(models, Mapping):
        given = list(models.values())
    elif models is None:
        given = []
    else:
        given = _listed(models)
    for each in given:
        if isinstance(each, Fit) and isinstance(data, Data):
            require_a_likelihood(each.data, _COMPARING)
            if not _same_rows(each.data, spell_out(data, np)):
                raise DataError("these fits are of different data, so their likelihoods cannot be compared")
    return data, models


def _same_rows(first: Data, second: Data) -> bool:
    """Whether two data sets have the same times, causes and weights. The covariates may differ."""
    parts = ("lower", "upper", "candidates", "reported", "weight", "entry", "truncated_at")
    return all(np.array_equal(getattr(first, part), getattr(second, part)) for part in parts)


def _compiling_ahead(
    data: Data, models: Mapping[str, Model], fitted: Container[str] = ()
) -> Iterator[tuple[str, Model]]:
    """Each label and model in turn. The next few compile while one is fitted, unless they are already `fitted`."""
    waiting = collections.deque[tuple[str, Model]]()
    for label, model in models.items():
        if label not in fitted:
            _prepare(data, model)
        waiting.append((label, model))
        if len(waiting) > _AHEAD:
            yield waiting.popleft()
    yield from waiting


def _prepare(data: Data, model: Model) -> None:
    model, data, _ = bind(data, model)
    rows = used_rows(model, data)
    if len(rows.lower):
        prepare_fit(model, for_fitting(model, rows))


def _listed(models: Any) -> list[ModelSpec | Fit]:
    return list(models) if isinstance(models, Sequence) and not isinstance(models, str) else [models]


def _model(data: Data, spec: ModelSpec | Fit, **options: Any) -> Model:
    if isinstance(spec, Fit):
        return spec.model
    if isinstance(spec, Model):
        return bind(data, spec)[0]
    shared = None
    if isinstance(spec, str):
        spec, *shared = split_outside_brackets(spec, ":,")
    return bind(data, spec, shared=shared, **options)[0]
