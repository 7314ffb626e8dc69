"""Save a fit as JSON, and load it. The file holds the data, the model and the answer, and no code."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcr import schemes
from jaxcr.core.data.histories import History
from jaxcr.core.data.record import Data, Source
from jaxcr.core.errors import DataError
from jaxcr.core.families.flexible import MAKERS
from jaxcr.core.families.generators import GENERATORS, find_family
from jaxcr.core.families.record import Family
from jaxcr.core.model.copulas import Copula
from jaxcr.core.model.specification import Model
from jaxcr.core.schemes.base import Scheme
from jaxcr.fitting.result import Fit
from jaxcr.io.restore import Saved, restore
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.files import write_atomically

FORMAT, VERSION = (
    "jaxcr fit",
    2,
)  # Version 2 only adds keys, but a reader of version 1 would ignore them and misread the fit.
_TIMES = ("lower", "upper", "weight", "entry")
_OPTIONAL = {"truncated_at": float, "sampling": float, "cluster": int, "reported": bool}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the fit as versioned JSON. The file appears whole or not at all.

    fit, path: any fit, and where to keep it. A file already there is replaced.

    >>> import pathlib, tempfile, jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.save(fit, pathlib.Path(folder, "fit.json"))
    """
    if not isinstance(fit, Fit):
        raise DataError(
            f"save takes a Fit and then a path, not {type(fit).__name__}; to repeat a bootstrap, use its seed"
        )
    model, data, solution = fit.model, fit.data, fit._solved.solution
    record = {
        "format": FORMAT,
        "version": VERSION,
        "loglik": fit.loglik,
        "params": dict(zip(fit.params, _numbers(list(fit.params.values())), strict=True)),
        "se": dict(zip(fit.se, _numbers(list(fit.se.values())), strict=True)),
        # Where the solver ended. Parameters may not fit in a float, and these always do.
        "optimum": {
            "x": _numbers(solution.x),
            "drift": _numbers(solution.drift),
            "alive": _numbers(1 * solution.alive),
        },
        "model": {
            "causes": model.causes,
            "families": list(map(_family_record, model.families)),
            "shared": model.shared,
            "fixed": dict(model.held),
            "formulas": model.formulas,
            "effect": model.effect,
            "ancillary": dict(model.ancillary),
            "copula": model.copula and {"name": model.copula.name, "own": model.copula.own_tau is None},
            "tau": model.tau,
            "masking": model.masking,
        },
        "scheme": _scheme_record(data.scheme),
        "data": {
            "causes": data.causes,
            **{name: _numbers(getattr(data, name)) for name in _TIMES},
            "candidates": data.candidates.astype(int).tolist(),
            "covariates": {name: _numbers(column) for name, column in data.covariates.items()},
            "levels": dict(data.levels),
            **{name: _numbers(getattr(data, name)) for name in _OPTIONAL if getattr(data, name) is not None},
            "history": data.history and jax.tree.map(_numbers, data.history)._asdict(),
            "source": {**data.source._asdict(), "numbers": np.asarray(data.source.numbers).tolist()},
        },
    }
    write_atomically(path, json.dumps(record, allow_nan=False).encode())


def _numbers(values: Any) -> list[Any]:
    """Strict JSON has no infinity or NaN, so those are written as text."""
    if np.ndim(values) > 1:
        return list(map(_numbers, values))
    return [value if math.isfinite(value) else str(value) for value in np.asarray(values).tolist()]


def _family_record(family: Family) -> dict[str, object]:
    origin = family.origin
    if origin is not None and origin.generator.built_in:
        bases = list(map(_family_record, origin.bases))
        return {"name": family.name, "own": False, "generator": origin.generator.name, "bases": bases}
    recipe = {} if family.recipe is None else {"maker": family.recipe.maker, "arguments": dict(family.recipe.arguments)}
    return {"name": family.name, "own": family.declaration is not None, **recipe}


def _scheme_record(scheme: Any) -> Any:
    if not isinstance(scheme, Scheme):
        return list(map(_scheme_record, scheme)) if isinstance(scheme, tuple) else scheme
    if type(scheme) not in schemes._KINDS.values():
        return {"kind": type(scheme).__name__, "own": True}
    return {
        "kind": type(scheme).__name__,
        **{name: _scheme_record(value) for name, value in vars(scheme).items()},
    }


@eager
def load(
    path: str | os.PathLike[str],
    *,
    families: Family | Sequence[Family] = (),
    scheme: Scheme | None = None,
    copula: Copula | None = None,
) -> Fit:
    """Read a saved fit. Pass your own `families`, `scheme` or `copula` again if it used them.

    The likelihood is evaluated once, at the saved estimate. That must be a maximum with the saved log-likelihood, so a
    changed file or family is noticed.

    path: a file that `save` wrote.

    >>> import pathlib, tempfile, jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.save(fit, path := pathlib.Path(folder, "fit.json"))
    ...     cr.load(path).params == fit.params
    True
    """
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"cannot open {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise DataError(f"{path} is not a saved fit: it is not valid JSON") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit")
    if record.get("version") not in (1, VERSION):
        raise DataError(
            f"{path} has format version {record.get('version')!r}; this jaxcr reads up to {VERSION}: upgrade it"
        )
    try:
        model = _model(record["model"], [families] if isinstance(families, Family) else families, copula)
        data = _data(record["data"], scheme or _scheme(record["scheme"]))
        optimum = {name: np.array(each, float) for name, each in record.get("optimum", {}).items()}
        params = {name: float(value) for name, value in record["params"].items()}
        saved = Saved(float(record["loglik"]), params, *map(optimum.get, ("x", "drift", "alive")))
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise DataError(f"{path} is damaged: {type(error).__name__}: {error}") from None
    for doubt in data.source.doubts:
        warn(doubt)
    found = restore(data, model, saved)
    if found is None:
        raise DataError(f"{path} does not reproduce its own estimates: the file was edited, or a family has changed")
    return found


def _model(record: dict[str, Any], own: Sequence[Family], copula: Copula | None) -> Model:
    joined = record.get("copula")
    if joined and joined["own"] and copula is None:
        raise DataError(f"this fit uses your own copula {joined['name']!r}: call cr.load(path, copula=...) with it")
    families = [_family(each, _by_name(own)) for each in record["families"]]
    causes = record["causes"]
    return Model(
        dict(zip(causes, families, strict=True)),
        causes,
        shared=record["shared"],
        fixed=record["fixed"],
        formula=dict(zip(causes, record["formulas"], strict=True)),
        effect=record["effect"],
        ancillary=record.get("ancillary"),
        copula=joined and (copula if joined["own"] else joined["name"]),
        tau=record.get("tau"),
        masking=record.get("masking"),
    )


def _by_name(families: Sequence[Family]) -> dict[str, Family]:
    """These families, and those that they are built on."""
    bases = [base for family in families if family.origin for base in family.origin.bases]
    return (_by_name(bases) if bases else {}) | {family.name: family for family in families}


def _family(record: dict[str, Any], own: dict[str, Family]) -> Family:
    if "generator" in record:
        return GENERATORS[record["generator"]](*(_family(base, own) for base in record["bases"]))
    if record["own"] and record["name"] not in own:
        raise DataError(f"this fit uses your own family {record['name']!r}: call cr.load(path, families=[...]) with it")
    if "maker" in record:
        return MAKERS[record["maker"]](**record["arguments"])
    return own[record["name"]] if record["own"] else find_family(record["name"])


def _scheme(record: Any) -> Any:
    if not isinstance(record, dict):
        return list(map(_scheme, record)) if isinstance(record, list) else record
    if record.get("own"):
        raise DataError(f"this fit uses your own scheme {record['kind']!r}: call cr.load(path, scheme=...) with it")
    return schemes._KINDS[record["kind"]](**{name: _scheme(value) for name, value in record.items() if name != "kind"})


def _data(record: dict[str, Any], scheme: Scheme | None) -> Data:
    levels = {name: tuple(map(str, each)) for name, each in record["levels"].items()}
    covariates = {name: np.array(each, int if name in levels else float) for name, each in record["covariates"].items()}
    if any(covariates[name].max() >= len(each) for name, each in levels.items()):
        raise ValueError("a covariate has a code with no level")
    if scheme is not None and not isinstance(scheme, Scheme):
        raise ValueError("its scheme is not a censoring scheme")
    source = record["source"]
    numbers = None if source["numbers"] is None else np.array(source["numbers"], int)
    lower, upper, weight, entry = (np.array(record[name], float) for name in _TIMES)
    optional: dict[str, Any] = {
        name: np.array(record[name], kind) for name, kind in _OPTIONAL.items() if name in record
    }
    history = record.get("history")
    if history:
        steps = {name: np.array(each, int if name in levels else float) for name, each in history["covariates"].items()}
        optional["history"] = History(np.array(history["starts"], float), steps)
    if any(len(leaf) != len(lower) for leaf in jax.tree.leaves(optional)):
        raise ValueError("some column does not have a value for each row")
    return Data(
        *(lower, upper, np.array(record["candidates"], bool), weight, entry, tuple(record["causes"])),
        covariates=covariates,
        levels=levels,
        scheme=scheme,
        **optional,
        source=Source(
            str(source["name"]),
            str(source["unit"]),
            numbers,
            tuple(map(str, source["notes"])),
            tuple(map(str, source.get("doubts", ()))),
            tuple((str(name), str(role)) for name, role in source.get("roles", ())),
        ),
    )
