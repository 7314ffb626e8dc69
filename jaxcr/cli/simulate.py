"""jaxcr simulate"""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

from jaxcr.cli import console, notation, options
from jaxcr.cli.options import option
from jaxcr.core.data import Data
from jaxcr.core.errors import DataError
from jaxcr.core.family import Params
from jaxcr.core.model import Model
from jaxcr.core.schemes.base import Scheme, simulate
from jaxcr.inference.engine import compiled, eager, key_of, stream, to_host
from jaxcr.inference.expected import true_values
from jaxcr.inference.files import write_atomically
from jaxcr.io.write import data_csv


def command(
    *,
    param: Annotated[list[str], option("A true value, as 1.scale=3, or shape=2 for every cause.", "P=V")],
    scheme: Annotated[str, option(options.SCHEME_HELP, "SPEC")],
    family: options.Families = None,
    seed: options.Seed = 0,
    out: Annotated[Path | None, option("Write here instead of to standard output.", "FILE")] = None,
    cache: options.Cache = True,
) -> None:
    """Simulate an experiment, as a CSV file that jaxcr fit reads."""
    with console.running(cache):
        console.check_outputs(None, out)
        params = notation.numbers(param, "--param")
        model = model_for(params, options.families(family))
        text = data_csv(_sample(model, params, notation.scheme(scheme), seed))
        if out is None:
            sys.stdout.write(text)
        else:
            write_atomically(out, text.encode())


def model_for(params: Params, family: Any, causes: Any = None, **more: Any) -> Model:
    """Names say the rest: "seal.scale" names a cause, and a bare "shape" is shared."""
    named = [match[1] for name in params if (match := re.fullmatch(r"(.+)\.\w+", name))]
    shared = {*(more.pop("shared", None) or ()), *(name for name in params if "." not in name)}
    causes = causes or list(dict.fromkeys([*named, *(family if isinstance(family, dict) else ())])) or ["failure"]
    try:
        return Model(family, causes, shared=list(shared), **more)
    except ValueError as error:
        raise DataError(str(error)) from None


@eager
def _sample(model: Model, params: Params, scheme: Scheme, seed: int) -> Data:
    return to_host(compiled(_simulate, model, scheme)(true_values(model, params, scheme), stream(seed)))


def _simulate(model: Model, scheme: Scheme, params: Params, words: Any) -> Data:
    return simulate(key_of(words, 0), model, params, scheme)
