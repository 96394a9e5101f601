"""`decpomdp simulate`."""

import dataclasses
import functools
import math
from typing import Annotated, Any

import typer

import planners
from decpomdp_envs import Controller, ControllerPolicy, parallel_env
from decpomdp_envs.accessors import horizon_on
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.loading import Model
from decpomdp_envs.rendering.words import observation_name, state_name
from decpomdp_envs.text import printable
from planners.cli import arguments, output, results
from planners.runtime.method import method_for

commands = typer.Typer()

_SHARES = (0.01, 0.05, 0.5, 0.95, 0.99)
_TAIL = 0.05


@commands.command()
def simulate(
    source: arguments.Model,
    controller_file: arguments.ControllerFile,
    horizon: arguments.OptionalHorizon = None,
    episodes: Annotated[int, typer.Option(metavar="N", help="The number of episodes.")] = 10_000,
    seed: arguments.Seed = 0,
    trace: Annotated[
        bool, typer.Option("--trace", help="Also print one episode, step by step.")
    ] = False,
    batched: Annotated[
        bool, typer.Option("--batched", help="Use the batched environment, for many episodes.")
    ] = False,
    plot: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Draw the quantiles, and the means by stage: .svg or .png."
        ),
    ] = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Run a controller, and compare its mean return with its exact value where that is known."""
    from planners.evaluation.episodes import decisions_played
    from planners.evaluation.validation import validated
    from planners.inspecting.distribution import to_distribution

    if plot is not None:
        output.require_file(plot, output.PICTURE_SUFFIXES, "a plot", controller_file, "controller")
    model = arguments.load_model(source, discount, params)
    controller = as_controller(Controller.load(controller_file), model)
    decisions = horizon_on(controller, model, arguments.parse_optional_horizon(horizon))
    run: dict[str, Any] = {"horizon": decisions, "episodes": episodes, "seed": seed}
    measured: dict[str, Any] = {"metrics": {}, "metric_stderr": {}}
    is_sampled = method_for(model).is_sampled
    if is_sampled or model.metrics:
        estimate = planners.simulate(model, controller, **run)
        measured = {key: getattr(estimate, key) for key in measured}
        means = {key: getattr(estimate, key) for key in ("mean", "stderr", "episodes")}
        check = {"exact": None, **means, "consistent": None}
    if not is_sampled:
        validation, estimate = validated(model, controller, batched=batched, **run)
        check = dataclasses.asdict(validation)
    if plot is not None:
        output.write_picture(plot, functools.partial(to_distribution, estimate))
    steps = (
        _trace(model, controller, decisions_played(model.discount, decisions), seed)
        if trace
        else []
    )
    output.note_own_discount(model, discount)
    fields = {**check, "horizon": decisions, "discount": model.discount}
    if as_json:
        errors = measured["metric_stderr"].items()
        measured["metric_stderr"] = {
            name: "inf" if error == math.inf else error for name, error in errors
        }
        fields |= measured | _distribution(estimate) | {"seed": seed}
        output.print_json(fields | ({"trace": steps} if trace else {}))
        return
    if trace:
        _print_trace(steps)
    is_estimate = bool(fields.pop("estimated", False))
    if check["exact"] is not None:
        fields["exact"] = output.value_text(check["exact"], 0.0, is_estimate)
    if check["exact"] is None:
        del fields["consistent"]
        fields["exact"] = "not known, since the model is too large to flatten, and has no parts"
    else:
        too_far = "NO: the mean is too far from the exact value"
        fields["consistent"] = "yes" if check["consistent"] else too_far
    metrics = results.objective_lines({**measured, "estimated": True})
    spread = {
        "quantiles": ", ".join(f"{share:.0%}: {estimate.quantile(share):.6g}" for share in _SHARES),
        f"lowest {_TAIL:.0%}": f"mean {estimate.tail_mean(_TAIL):.6g}",
    }
    spread = {label: f"{text} (from these episodes)" for label, text in spread.items()}
    output.print_fields({**fields, "discount": f"{model.discount:g}", **metrics, **spread})


def _distribution(estimate: "planners.Estimate") -> dict[str, Any]:
    return {
        "quantiles": {str(share): estimate.quantile(share) for share in _SHARES},
        "tail_means": {str(_TAIL): estimate.tail_mean(_TAIL)},
        "by_stage": estimate.by_stage.tolist(),
        "metrics_by_stage": {
            name: means.tolist() for name, means in estimate.metrics_by_stage.items()
        },
    }


def _trace(
    model: Model, controller: Controller, decisions: int | float, seed: int
) -> list[dict[str, Any]]:
    """The first episode of this seed, in the model's names."""
    from planners.evaluation.episodes import numbered

    env = parallel_env(model, decisions, encoding="index", stage=None)
    policy = ControllerPolicy(controller, seed)
    steps = []
    total = 0.0
    observations, _ = env.reset(seed=seed)
    episode: Any = progress_of(env)
    for stage in numbered(decisions):
        state = state_name(model, episode.moment().state)
        memory = policy.memory
        actions = policy(observations)
        agents = [
            {
                "observation": observation_name(model, agent, observations[name]),
                "memory": memory[name],
                "action": model.actions[agent][actions[name]],
                "next_memory": policy.memory[name],
            }
            for agent, name in enumerate(env.possible_agents)
        ]
        observations, rewards, *_ = env.step(actions)
        reward = rewards["agent_0"]
        total += model.discount**stage * reward
        steps.append(
            {"stage": stage, "state": state, "agents": agents, "reward": reward, "return": total}
        )
        if not env.agents:
            break
    return steps


def _print_trace(steps: list[dict[str, Any]]) -> None:
    for step in steps:
        print(printable(f"stage {step['stage']}: state {step['state']}"))
        for agent, decision in enumerate(step["agents"]):
            seen = decision["observation"]
            memory = f"memory {decision['memory']} -> {decision['next_memory']}"
            print(
                printable(f"  agent_{agent} observes {seen}, does {decision['action']}, {memory}")
            )
        print(f"  reward {step['reward']:g}, return so far {step['return']:g}")
    print()
