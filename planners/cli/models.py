"""The commands about models: `list`, `info` and `convert`."""

from typing import Annotated, Any

import typer

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import has_first_observations, outcomes_of
from decpomdp_envs.benchmarks.registry import BENCHMARKS, Benchmark, build
from decpomdp_envs.loading import save
from decpomdp_envs.model.names import Names, is_unnamed
from decpomdp_envs.model.protocols import action_counts, observation_counts
from planners.cli.arguments import Discount, Json, Model, Params, load_model
from planners.cli.output import note, note_own_discount, print_fields, print_json

commands = typer.Typer()

_NAMES_SHOWN = 8


@commands.command("list")
def list_models(as_json: Json = False) -> None:
    """List the built-in models, with their sizes and parameters."""
    listed = [_listing(benchmark) for benchmark in BENCHMARKS.values()]
    if as_json:
        print_json({"models": listed})
        return
    rows = [["name", "agents", "states", "actions", "observations", "parameters"]]
    rows += [
        [
            *(str(model[key]) for key in ("name", "agents", "states")),
            *(",".join(map(str, model[key])) for key in ("actions", "observations")),
            " ".join(f"{key}={value}" for key, value in model["parameters"].items()),
        ]
        for model in listed
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    note("A family is shown at its defaults; change one with --param K=V.")


@commands.command()
def info(
    source: Model, discount: Discount = None, params: Params = None, as_json: Json = False
) -> None:
    """Check a model, and show its sizes and names."""
    model = load_model(source, discount, params)
    note_own_discount(model, discount)
    facts = _facts(model)
    if as_json:
        print_json(facts)
        return
    fields: dict[str, object] = {"agents": model.num_agents, "states": _some(model.states)}
    for kind, names in (("actions", model.actions), ("observations", model.observations)):
        fields |= {f"{kind} of agent {agent}": _some(own) for agent, own in enumerate(names)}
    fields["discount"] = f"{model.discount:.15g}"
    fields["rewards"] = "{:g} to {:g}".format(*facts["reward_range"])
    fields["stored entries"] = f"{facts['entries']:,}"
    if any(has_first_observations(model)):
        fields["first observations"] = "given by the model"
    if model.samples:
        fields["estimate"] = f"from {model.samples:,} samples of each state and joint action"
    print_fields(fields | {"digest": model.digest})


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


def _sizes(model: DecPOMDP) -> dict[str, Any]:
    return {
        "agents": model.num_agents,
        "states": len(model.states),
        "actions": action_counts(model),
        "observations": observation_counts(model),
    }


def _listing(benchmark: Benchmark) -> dict[str, Any]:
    described = {"parameters": benchmark.parameters, "summary": benchmark.summary}
    return {"name": benchmark.name, **_sizes(build(benchmark.name)), **described}


def _facts(model: DecPOMDP) -> dict[str, Any]:
    rewards = outcomes_of(model).reward
    return {
        **_sizes(model),
        "discount": model.discount,
        "reward_range": [float(rewards.min()), float(rewards.max())],
        "entries": rewards.size,
        "first_observations": any(has_first_observations(model)),
        "samples": model.samples,
        "model_digest": model.digest,
    }


def _some(names: Names) -> str:
    """The count, and the first few names if there are names."""
    if is_unnamed(names):
        return f"{len(names):,}"
    first = [*names[:_NAMES_SHOWN], *(["..."] if len(names) > _NAMES_SHOWN else [])]
    return f"{len(names):,}: {', '.join(first)}"
