"""`decpomdp show` and `decpomdp export`."""

from pathlib import Path
from typing import Annotated

import typer

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.c_header import to_c_header
from decpomdp_envs.files import atomic_writer, require_writable, would_replace, write_text
from planners.cli import arguments, output
from planners.inspecting import table
from planners.inspecting.dot import to_dot
from planners.inspecting.graph import Graph, graphs
from planners.inspecting.listing import listings
from planners.inspecting.picture import to_picture

commands = typer.Typer()


@commands.command()
def show(
    controller_file: arguments.ControllerFile,
    source: Annotated[
        str | None,
        typer.Option(
            "--model",
            metavar="MODEL",
            help="Keep only what this model reaches, fold repeats and give frequencies.",
        ),
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also write a graph: .dot, .svg or .png.")
    ] = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Print a controller as a table, and draw it as a graph."""
    if source is None and (discount is not None or params):
        raise InputError("--discount and --param describe a model; add --model MODEL")
    if out is not None:
        _require_output(out, (".dot", ".gv", ".svg", ".png"), "a graph", controller_file)
    controller = Controller.load(controller_file)
    model = None if source is None else arguments.load_model(source, discount, params)
    listed = listings(controller, model)
    if out is not None:
        _write_graphs(graphs(listed), out)
    if as_json:
        rules = [table.records(listing) for listing in listed]
        output.print_json({"rules": rules, "loop_to": controller.loop_to, "out": out})
    else:
        print(table.to_text(listed))


@commands.command()
def export(
    controller_file: arguments.ControllerFile,
    out: Annotated[str, typer.Argument(metavar="OUT", help="The header to write: a .h file.")],
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="The beginning of every C name in the header.")
    ] = "decpomdp",
    as_json: arguments.Json = False,
) -> None:
    """Write a controller as one C header with no dependencies."""
    _require_output(out, (".h", ".hpp", ".hh"), "a C header", controller_file)
    write_text(out, to_c_header(Controller.load(controller_file), prefix))
    if as_json:
        output.print_json({"out": out, "prefix": prefix})
    else:
        output.note(f"Wrote {out}")


def _require_output(out: str, suffixes: tuple[str, ...], what: str, controller_file: str) -> None:
    if Path(out).suffix.lower() not in suffixes:
        raise InputError(f"cannot write {what} to {out}; end its name in {', '.join(suffixes)}")
    if would_replace(out, controller_file):
        raise InputError(f"{out} is the controller itself; choose another path")
    require_writable(out)


def _write_graphs(drawn: list[Graph], out: str) -> None:
    kind = Path(out).suffix.lower()[1:]
    if kind in ("svg", "png"):
        picture, is_cut = to_picture(drawn, kind)
        with atomic_writer(out) as file:
            file.write(picture)
        if is_cut:
            output.note("Note: the picture shows the first stages only; a .dot file has them all.")
    else:
        write_text(out, to_dot(drawn))
    output.note(f"Wrote {out}")
