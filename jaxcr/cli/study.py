"""jaxcr study"""

import contextlib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcr.cli import console, notation, options
from jaxcr.cli.options import option
from jaxcr.core.errors import DataError
from jaxcr.fitting.truth import model_for
from jaxcr.report.tables import write_table
from jaxcr.studies.study import study

_KEYS: dict[str, Any] = {"family": str | dict, "causes": list, "shared": list, "fixed": dict}
_KEYS |= {"params": dict, "schemes": dict, "targets": list}
_MODEL: dict[str, Any] = {"formula": str | dict, "effect": str, "ancillary": dict}
_MODEL |= {"copula": str, "tau": int | float, "masking": str}
_PASSED: dict[str, Any] = {"methods": list, "replicates": int, "bootstrap": int, "seed": int}
_PASSED |= {"level": float, "lacking": str, "covariates": dict, "prior": dict, "linex": int | float | list}


def command(
    file: Annotated[Path, typer.Argument(help="The study, as TOML; see docs/studies.md.", metavar="FILE.toml")],
    *,
    out: Annotated[list[Path] | None, option("Write the table as .csv, .md or .tex. May be repeated.", "FILE")] = None,
    checkpoint: Annotated[Path | None, option("Keep finished blocks here, and resume from them.", "FOLDER")] = None,
    scheduler: Annotated[str | None, option("Run on the Dask cluster at this address.", "ADDRESS")] = None,
    as_json: options.Json = False,
    cache: options.Cache = True,
) -> None:
    """Run a simulation study of estimates and intervals."""
    with console.running(cache):
        console.check_outputs(file, *(out or ()), tables=out or ())
        plan = _load(file)
        params = _flat(plan["params"])
        fixed = _flat(plan.get("fixed", {}))
        model = model_for(
            params,
            plan.get("family", "weibull"),
            plan.get("causes"),
            shared=plan.get("shared"),
            fixed=fixed,
            **{name: plan[name] for name in _MODEL if name in plan},
        )
        designs = {name: notation.scheme(spec) for name, spec in plan["schemes"].items()}
        targets = [notation.target(str(text), model) for text in plan.get("targets", ())] or None
        passed = {name: plan[name] for name in _PASSED if name in plan}
        if "prior" in passed:
            passed["prior"] = dict(_leaves(passed["prior"]))
        with _client(scheduler) as client:
            result = study(model, params, designs, targets=targets, executor=client, checkpoint=checkpoint, **passed)
        with console.Outputs() as outputs:
            for path in out or ():
                outputs.attempt(write_table, result, path)
            if as_json:
                outputs.attempt(console.print_json, {"level": result.level, "table": result.table.to_dict("records")})
            else:
                outputs.attempt(console.show, result)


def _load(file: Path) -> dict[str, Any]:
    try:
        plan = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise DataError(f"{file} is not valid TOML: {error}") from None
    known = _KEYS | _MODEL | _PASSED
    for name, value in plan.items():
        if name not in known:
            raise DataError(f"{file}: unknown key {name!r}; the keys are {', '.join(known)}")
        if not isinstance(value, known[name]):
            raise DataError(f"{file}: {name} must be of type {getattr(known[name], '__name__', known[name])}")
    if "params" not in plan or "schemes" not in plan:
        raise DataError(f"{file} needs a [params] table of true values and a [schemes] table of designs")
    return plan


def _flat(table: dict[str, Any]) -> dict[str, float]:
    return {name: notation.number(value, name) for name, value in _leaves(table)}


def _leaves(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted `1.scale` as a table within a table."""
    for name, value in table.items():
        yield from _leaves(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise DataError('--scheduler needs the extra "cluster": pip install ".[cluster]"') from None
    return Client(address, timeout=10)
