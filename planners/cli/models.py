"""The commands about models: `list`, `info` and `convert`."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from decpomdp_envs import DecPOMDP, FactoredDecPOMDP, InputError, loading
from decpomdp_envs.accessors import has_first_observations, network_of, outcomes_of, whole_network
from decpomdp_envs.benchmarks.registry import BENCHMARKS, Benchmark, build
from decpomdp_envs.errors import listed
from decpomdp_envs.files import atomic_writer
from decpomdp_envs.loading import save
from decpomdp_envs.model.factored.independent.decomposition import decomposed
from decpomdp_envs.model.names import Names, is_unnamed
from decpomdp_envs.model.protocols import action_counts, observation_counts, step_limit_of
from decpomdp_envs.text import printable
from planners.cli import output
from planners.cli.arguments import Discount, Json, Model, Params, load_model
from planners.cli.output import note, note_own_discount, print_fields, print_json
from planners.cli.results import caveat_lines
from planners.inspecting.influence import influence_dot, influence_picture
from planners.runtime.method import can_flatten, method_for

commands = typer.Typer()

_NAMES_SHOWN = 8
_PLANNED = {
    "tables": "exactly, on its flattened tables",
    "parts": "exactly, part by part",
    "samples": "from samples",
}


@commands.command("list")
def list_models(as_json: Json = False) -> None:
    """List the built-in models, with their sizes and parameters."""
    built = {name: build(name) for name in BENCHMARKS}
    models = [_listing(BENCHMARKS[name], model) for name, model in built.items()]
    if as_json:
        print_json({"models": models})
        return
    rows = [["name", "agents", "states", "actions", "observations", "parameters"]]
    rows += [
        [
            *(str(model[key]) for key in ("name", "agents")),
            _state_count(built[model["name"]]),
            *(output.sizes(model[key], ",") for key in ("actions", "observations")),
            " ".join(f"{key}={value}" for key, value in model["parameters"].items()),
        ]
        for model in models
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    note("A family is shown at its defaults; change one with --param K=V.")


@commands.command()
def info(
    source: Model,
    graph: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Draw who influences whom in a factored model: .dot, .svg or .png."
        ),
    ] = None,
    discount: Discount = None,
    params: Params = None,
    as_json: Json = False,
) -> None:
    """Check a model, and show its sizes and names."""
    if graph is not None:
        output.require_file(graph, output.GRAPH_SUFFIXES, "a graph", source, "model")
    model = load_model(source, discount, params)
    note_own_discount(model, discount)
    if graph is not None:
        _write_influences(model, graph)
    facts = _facts(model)
    if as_json:
        print_json(facts)
        return
    fields = _tabular_names(model) if isinstance(model, DecPOMDP) else _factored_names(model)
    fields["discount"] = f"{model.discount:.15g}"
    fields["rewards"] = "{:g} to {:g}".format(*facts["reward_range"])
    fields["stored entries"] = f"{facts['entries']:,}"
    if facts["first_observations"]:
        fields["first observations"] = "given by the model"
    if facts["terminal_states"]:
        is_listed = isinstance(model, DecPOMDP) and model.terminal is not None
        fields["terminal states"] = _terminal_names(model) if is_listed else "given by rules"
    if facts["action_masks"]:
        fields["action masks"] = "some actions are forbidden at some observations"
    if model.metrics:
        fields["metrics"] = _some(model.metrics)
    if facts["samples"]:
        fields["estimate"] = (
            f"from {facts['samples']:,} samples of each step, or in all if it had a budget"
        )
    if facts["step_limit"]:
        fields["step limit"] = f"{facts['step_limit']:,}, which takes the place of a longer horizon"
    fields |= caveat_lines(facts)
    if "flattens" in facts:
        fields["rewards"] = f"within {fields['rewards']}, in {facts['reward_terms']:,} terms"
        fields["planned"] = f"{_PLANNED[facts['planned']]}, since {facts['method_reason']}"
        fields["independent parts"] = facts["parts"] or f"none used, since {facts['linked_by']}"
        if facts["parts"]:
            fields["tied by"] = printable(listed(facts["ties"], 3)) or "nothing"
    print_fields(fields | {"digest": model.digest})


def _tabular_names(model: DecPOMDP) -> dict[str, object]:
    fields: dict[str, object] = {"agents": model.num_agents, "states": _some(model.states)}
    for kind, names in (("actions", model.actions), ("observations", model.observations)):
        fields |= {
            f"{kind} of agent {agent}": _some(agent_names)
            for agent, agent_names in enumerate(names)
        }
    return fields


def _terminal_names(model: Any) -> str:
    return _some(tuple(model.states[state] for state in np.flatnonzero(model.terminal)))


def _factored_names(model: FactoredDecPOMDP) -> dict[str, object]:
    fields: dict[str, object] = {"agents": _some(model.agents), "variables": _some(model.variables)}
    fields["states"] = _state_count(model)
    for kind, owners, names in (
        ("values", model.variables, model.values),
        ("actions", model.agents, model.actions),
        ("observations", model.agents, model.observations),
    ):
        groups = defaultdict(list)
        for owner, shared_names in zip(owners, names, strict=True):
            groups[shared_names].append(owner)
        for shared_names, group in list(groups.items())[:_NAMES_SHOWN]:
            fields[f"{kind} of {printable(listed(group, 1))}"] = _some(shared_names)
        if len(groups) > _NAMES_SHOWN:
            fields[f"other {kind}"] = f"{len(groups) - _NAMES_SHOWN:,} more lists"
    return fields


def _write_influences(model: loading.Model, out: str) -> None:
    if isinstance(model, DecPOMDP):
        raise InputError(
            "--graph is for factored models; in a tabular one, each agent may influence all"
        )
    kind = Path(out).suffix.lower()[1:]
    data = (
        influence_picture(model, kind) if kind in ("svg", "png") else influence_dot(model).encode()
    )
    with atomic_writer(out) as file:
        file.write(data)
    note(f"Wrote {out}")


@commands.command()
def convert(
    source: Model,
    out: Annotated[
        str, typer.Argument(metavar="OUT", help="A name ending in .dpomdp, .dpomdp.gz or .npz.")
    ],
    discount: Discount = None,
    params: Params = None,
    as_json: Json = False,
) -> None:
    """Write a model as a strict .dpomdp file, or as an .npz that loses nothing."""
    model = load_model(source, discount, params)
    save(model, out)
    if as_json:
        print_json({"out": out, **_facts(model)})
    else:
        note(f"Wrote {out}")


def _sizes(model: loading.Model) -> dict[str, Any]:
    """The number of states is None where a JSON reader could not hold it exactly."""
    states = len(model.states) if isinstance(model, DecPOMDP) else math.prod(map(len, model.values))
    return {
        "agents": model.num_agents,
        "states": states if states <= 2**53 else None,
        "actions": action_counts(model),
        "observations": observation_counts(model),
    }


def _state_count(model: loading.Model) -> str:
    if isinstance(model, DecPOMDP):
        return str(len(model.states))
    count = math.prod(map(len, model.values))
    return str(count) if count < 10**9 else f"about 10^{math.log10(count):.0f}"


def _listing(benchmark: Benchmark, model: loading.Model) -> dict[str, Any]:
    described = {"parameters": benchmark.parameters, "summary": benchmark.summary}
    return {"name": benchmark.name, **_sizes(model), **described}


def _facts(model: loading.Model) -> dict[str, Any]:
    if isinstance(model, DecPOMDP):
        terms = [outcomes_of(model).reward]
        by_kind = {"entries": outcomes_of(model).reward.size, "samples": model.samples}
    else:
        network = network_of(model)
        terms = [network.nodes[v].table for v in network.terms]
        by_kind = {
            "entries": sum(table.size for table in network.tables),
            "samples": None,
            "variables": len(model.variables),
            "reward_terms": len(terms),
            "flattens": can_flatten(model),
            **_independence(model),
        }
    return {
        **_sizes(model),
        "discount": model.discount,
        "reward_range": [float(sum(map(np.min, terms))), float(sum(map(np.max, terms)))],
        "first_observations": any(has_first_observations(model)),
        "terminal_states": model.has_terminal_states,
        "action_masks": model.allowed is not None,
        "metrics": model.metrics,
        "step_limit": step_limit_of(model),
        "markov": loading.is_markov(model),
        **by_kind,
        "model_digest": model.digest,
    }


def _independence(model: FactoredDecPOMDP) -> dict[str, Any]:
    """How the model is planned, and what ties its parts together or else links them."""
    method = method_for(model)
    planned = {"planned": method.name, "method_reason": method.reason}
    if isinstance(found := decomposed(whole_network(model)), str):
        return {**planned, "parts": None, "ties": [], "linked_by": found}
    ties = [
        f"{f'the metric {found.totals[coupling.total]!r}' if coupling.total else 'the reward'} on "
        f"{listed(coupling.reads, 3)} ({coupling.parts.size:,} parts)"
        for coupling in found.couplings
    ]
    return {**planned, "parts": len(found.agents), "ties": ties, "linked_by": None}


def _some(names: Names) -> str:
    """The count, and the first few names if there are names."""
    if is_unnamed(names):
        return f"{len(names):,}"
    first = [*names[:_NAMES_SHOWN], *(["..."] if len(names) > _NAMES_SHOWN else [])]
    return f"{len(names):,}: {', '.join(first)}"
