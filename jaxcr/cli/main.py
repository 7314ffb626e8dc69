"""The `jaxcr` command."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

from jaxcr._startup import INTERRUPTED
from jaxcr.cli import compare, effects, fit, forecast, plan, read, sensitivity, simulate, study
from jaxcr.core.version import VERSION

app = typer.Typer(
    help="Parametric competing-risks inference. Start with: jaxcr fit FILE",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (read, fit, effects, compare, sensitivity, forecast, plan, simulate, study):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxcr {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _arguments() -> list[str]:
    """The arguments, expanded here because on Windows typer would take ~ for the home folder and ? and * for globs."""
    home = ("~/", "~\\") if sys.platform == "win32" else ()
    return [os.path.expanduser(each) if each.startswith(home) else each for each in sys.argv[1:]]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collecting cycles among JAX's long-lived objects takes a fifth of a short run, most of it at exit.
    gc.freeze()
    try:
        app(_arguments(), prog_name="jaxcr")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:  # an ordinary exit would wait for the compiler's threads
            os._exit(INTERRUPTED)
        raise
    finally:
        gc.freeze()
