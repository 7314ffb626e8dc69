"""jaxcr simulate"""

import dataclasses
from pathlib import Path
from typing import Annotated

from jaxcr.cli import console, notation, options
from jaxcr.cli.options import option
from jaxcr.core.data.record import Data
from jaxcr.core.execution import strategy
from jaxcr.core.families.record import Params
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import to_host
from jaxcr.core.resampling.sources import Stream, key_of
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.simulate import simulate
from jaxcr.fitting.truth import model_for, planned
from jaxcr.io.write import data_csv
from jaxcr.runtime.eager import eager
from jaxcr.runtime.files import write_atomically
from jaxcr.runtime.programs import Program
from jaxcr.runtime.progress import interrupting
from jaxcr.runtime.seeds import stream


def command(
    *,
    param: options.Truth,
    scheme: Annotated[str, option(options.SCHEME_HELP, "SPEC")],
    family: options.Families = None,
    effect: options.Effect = None,
    copula: options.CopulaName = None,
    tau: options.Tau = None,
    masking: options.Masking = None,
    seed: options.Seed = 0,
    out: Annotated[Path | None, option("Write here instead of to standard output.", "FILE")] = None,
    cache: options.Cache = True,
) -> None:
    """Simulate an experiment, as a CSV file that jaxcr fit reads.

    Columns named id, resolved or truncated_at are read only if you give the flag of that name.
    """
    with console.running(cache):
        console.check_outputs(None, out)
        params = notation.numbers(param, "--param")
        model = model_for(params, options.families(family), effect=effect, **options.assumptions(copula, tau, masking))
        text = data_csv(_sample(model, params, notation.scheme(scheme), seed))
        if out is None:
            with interrupting():
                console.show(text, end="")
        else:
            write_atomically(out, text.encode())


@eager
def _sample(model: Model, params: Params, scheme: Scheme, seed: int) -> Data:
    truth = planned(model, params, [scheme])
    program = Program(
        _simulate, truth.model, scheme, effort=strategy.layout_for_one(100 * scheme.n).effort, what="the simulation"
    )
    data = to_host(program(truth.params, stream(seed)))
    if truth.units is None:
        return data
    settings = {name: truth.units.covariates[name] for name in truth.encoding.variables}
    return dataclasses.replace(data, covariates=settings, levels=truth.units.levels)


def _simulate(model: Model, scheme: Scheme, params: Params, words: Stream) -> Data:
    return simulate(key_of(words, 0), model, params, scheme)
