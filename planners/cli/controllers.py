"""`decpomdp show` and `decpomdp export`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import contents_of, described
from decpomdp_envs.controllers.c_header import to_c_header
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.csv_rules import to_csv
from decpomdp_envs.files import atomic_writer, write_text
from decpomdp_envs.loading import Model
from decpomdp_envs.model.names import Names, declared_agents, is_unnamed
from decpomdp_envs.trees.rules import TreeRules, sharers
from decpomdp_envs.trees.text import TreeWording
from planners.cli import arguments, output
from planners.inspecting import table
from planners.inspecting.calendar import to_calendar
from planners.inspecting.dot import to_dot
from planners.inspecting.graph import Graph, graphs
from planners.inspecting.listing import alike, listings
from planners.inspecting.picture import to_picture
from planners.inspecting.trees import tree_graphs, tree_picture
from planners.inspecting.visits import SAMPLED_EPISODES
from planners.runtime.method import method_for

commands = typer.Typer()

_EXPORT_SUFFIXES = (".csv", ".h", ".hpp", ".hh")
_PREFIX = "decpomdp"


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
    calendar: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Also draw how likely each action is at each stage: .svg or .png."
        ),
    ] = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Print a controller as a table or as rules, and draw it as a graph or a calendar."""
    if source is None and (discount is not None or params):
        raise InputError("--discount and --param describe a model; add --model MODEL")
    if out is not None:
        output.require_file(out, output.GRAPH_SUFFIXES, "a graph", controller_file, "controller")
    if calendar is not None:
        if source is None:
            raise InputError("a calendar needs the model's probabilities; add --model MODEL")
        suffixes = output.PICTURE_SUFFIXES
        output.require_file(calendar, suffixes, "a calendar", controller_file, "controller")
    controller = Controller.load(controller_file)
    if controller.trees is not None and source is None:
        _show_trees(controller, controller.trees, out, as_json)
        return
    model = None if source is None else arguments.load_model(source, discount, params)
    controller = as_controller(controller, model)
    listed = listings(controller, model)
    if are_estimates := model is not None and method_for(model).is_sampled:
        output.note(
            f"Note: the frequencies are estimates from {SAMPLED_EPISODES:,} episodes, with "
            f"standard errors of at most {0.5 / SAMPLED_EPISODES**0.5:.1%}. "
            "A rare case may be missing."
        )
    names = declared_agents(controller.agents) or (model or controller).agents
    if out is not None:
        _write_graphs(graphs(listed, names), out)
    if calendar is not None:
        output.write_picture(calendar, lambda kind: to_calendar(listed, names, kind, are_estimates))
    if as_json:
        fields = {
            "rules": list(map(table.records, listed)),
            "loop_to": controller.loop_to,
            "out": out,
        }
        output.print_json(
            {
                **fields,
                "groups": [agents for agents, _ in alike(listed)],
                "estimated": are_estimates,
                "agents": names,
            }
        )
    else:
        print(table.to_text(listed, names, has_gaps=are_estimates))


@commands.command()
def export(
    controller_file: arguments.ControllerFile,
    out: Annotated[
        str, typer.Argument(metavar="OUT", help="The file to write: .csv for a spreadsheet, or .h.")
    ],
    source: Annotated[
        str | None,
        typer.Option("--model", metavar="MODEL", help="Use this model's names, in its order."),
    ] = None,
    params: arguments.Params = None,
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="The beginning of every C name in the header.")
    ] = _PREFIX,
    as_json: arguments.Json = False,
) -> None:
    """Write a controller as a spreadsheet, or as one C header with no dependencies."""
    what = "a spreadsheet or a C header"
    output.require_file(out, _EXPORT_SUFFIXES, what, controller_file, "controller")
    is_spreadsheet = Path(out).suffix.lower() == ".csv"
    if is_spreadsheet and prefix != _PREFIX:
        raise InputError("--prefix is for the names in a C header; drop it, or write a .h file")
    if source is None and params:
        raise InputError("--param describes a model; add --model MODEL")
    controller = Controller.load(controller_file)
    if source is not None:
        controller = _named_after(controller, arguments.load_model(source, None, params))
    write_text(out, to_csv(controller) if is_spreadsheet else to_c_header(controller, prefix))
    if as_json:
        output.print_json({"out": out} if is_spreadsheet else {"out": out, "prefix": prefix})
    else:
        output.note(f"Wrote {out}")


def _named_after(controller: Controller, model: Model) -> Controller:
    """The controller in the model's order, with the model's names where it has none."""

    def filled(ours: Sequence[Names], theirs: Sequence[Names]) -> tuple[Names, ...]:
        pairs = zip(ours, theirs, strict=True)
        return tuple(given if is_unnamed(names) else names for names, given in pairs)

    controller = as_controller(controller, model)
    contents = contents_of(controller)
    return described(
        controller,
        actions=filled(contents.actions, model.actions),
        observations=filled(contents.observations, model.observations),
        names=contents.names or declared_agents(model.agents),
    )


def _show_trees(
    controller: Controller, trees: Sequence[TreeRules], out: str | None, as_json: bool
) -> None:
    agents = controller.agents
    if out is not None and Path(out).suffix.lower() in output.PICTURE_SUFFIXES:
        output.write_picture(out, lambda kind: tree_picture(trees, agents, kind))
    elif out is not None:
        _write_graphs(tree_graphs(trees, agents), out)
    if as_json:
        rules = [list(TreeWording(tree, agents).lines(tree.root)) for tree in trees]
        groups = [members for _, members in sharers(trees)]
        fields = {"agents": agents, "groups": groups, "leaves": controller.leaves, "rules": rules}
        output.print_json({**fields, "out": out})
    else:
        print(controller)


def _write_graphs(drawn: list[Graph], out: str) -> None:
    kind = Path(out).suffix.lower()[1:]
    if kind in ("svg", "png"):
        picture, is_cut = to_picture(drawn, kind)
        with atomic_writer(out) as file:
            file.write(picture)
        if is_cut:
            output.note(
                "Note: the picture shows the first stages or groups only; a .dot file has them all."
            )
    else:
        write_text(out, to_dot(drawn))
    output.note(f"Wrote {out}")
