"""The entry point: gathers the commands, and turns bad input into a short message."""

import functools
import io
import sys
import warnings
from typing import Annotated

import typer

from decpomdp_envs import InputError, __version__
from planners.cli import (
    bench,
    bound,
    controllers,
    diagnose,
    evaluate,
    models,
    simplify,
    simulate,
    solve,
)
from planners.cli.output import note
from planners.cli.streams import guarded_streams

app = typer.Typer(
    name="decpomdp", add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)
for module in (models, solve, evaluate, simulate, bound, diagnose, simplify, controllers, bench):
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Plan, evaluate and simulate Dec-POMDPs."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. It always ends by raising `SystemExit`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    note_once = functools.cache(note)
    with guarded_streams(), warnings.catch_warnings():
        # Python would add a file and a line of code, which tell a command's user nothing.
        warnings.showwarning = lambda message, *_, **__: note_once(f"Warning: {message}")
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    try:
        app(args=arguments, prog_name="decpomdp")
    except InputError as error:
        note(f"Error: {error}")
        sys.exit(2)
    except MemoryError:
        note("Error: the machine ran out of memory; use a smaller model, horizon or memory size")
        sys.exit(2)
