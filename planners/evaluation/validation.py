"""Checking a controller's exact value against simulation."""

import dataclasses
import math
import sys
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, ControllerPolicy, DecPOMDP, FactoredDecPOMDP, parallel_env
from decpomdp_envs.accessors import horizon_on, network_of
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike, as_model, as_tabular
from planners.evaluation.batches import run_batches
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate
from planners.evaluation.exact import evaluate, moments
from planners.evaluation.forbidden import require_allowed
from planners.evaluation.infinite import LoopingChain, TooManyMoves
from planners.evaluation.long_run import EndingChain
from planners.evaluation.views import run_episodes
from planners.runtime.method import method_for
from planners.runtime.objective import is_open_ended
from planners.runtime.task import is_estimate
from planners.runtime.value_scale import total_weight

_STANDARD_ERRORS = 4
_UNFINISHED = 1e-9  # the share of episodes that are cut, where there is no discount


@dataclasses.dataclass(frozen=True)
class Validation:
    """A controller's exact value beside its simulated mean return.

    Attributes:
        exact: The exact value.
        mean: The mean discounted return of the episodes.
        stderr: The mean's standard error, from the exact variance of the return: the sample's own
            would miss rare events. On a model that is evaluated part by part it is the sample's,
            and a rare hit is the range of the widest reward term at every stage.
        episodes: The number of episodes.
        consistent: Whether the mean is within four standard errors of the exact value, allowing
            for rounding, for one rare hit (the return's range over `episodes`), and for the part
            of an infinite episode that was not played.
        estimated: Whether the model is itself an estimate, on which alone `exact` is exact.
    """

    exact: float
    mean: float
    stderr: float
    episodes: int
    consistent: bool
    estimated: bool = False


def validate(
    model: ModelLike,
    controller: Controller | PathLike,
    *,
    horizon: int | float | None = None,
    episodes: int = 10_000,
    seed: int = 0,
    batched: bool = False,
    simulated_model: ModelLike | None = None,
) -> Validation:
    """Run `ControllerPolicy` in `parallel_env`, and compare the mean return with the exact value.

    Args:
        model: A model, a built-in's name or a file's path.
        controller: A controller that fits the model, or its path.
        horizon: The number of decisions. None means the controller's length, or `math.inf` if it
            loops. An infinite episode is cut where a millionth of its weight is left.
        episodes: The number of episodes.
        seed: Seeds the environment and each agent.
        batched: Run `batch_env` instead, which serves for millions of episodes.
        simulated_model: A model for the environment to run in place of `model`, which still gives
            the exact value. It shows whether a change to the model matters to the controller.
    """
    return validated(model, controller, horizon, episodes, seed, batched, simulated_model)[0]


def validated(
    model: ModelLike,
    controller: Controller | PathLike,
    horizon: int | float | None,
    episodes: int,
    seed: int,
    batched: bool,
    simulated_model: ModelLike | None = None,
) -> tuple[Validation, Estimate]:
    """What `validate` returns, and all that its episodes show."""
    model = as_model(model)
    controller = as_controller(controller, model)
    simulated_on = as_model(model if simulated_model is None else simulated_model)
    horizon = horizon_on(controller, model, horizon)
    simulated = as_controller(controller, simulated_on)
    episodes = whole_number(episodes, "episodes")
    seed = whole_number(seed, "the seed", minimum=0)
    require_allowed(model, controller, horizon)
    require_allowed(simulated_on, simulated, horizon)
    if isinstance(model, FactoredDecPOMDP) and method_for(model).name == "parts":
        played = _played_by_parts(model, controller, horizon)
    else:
        played = _played(as_tabular(model), controller, horizon)
    decisions = played.decisions
    exact = evaluate(model, controller, horizon=horizon) if horizon == math.inf else played.mean
    if batched:
        tally = run_batches(simulated_on, simulated, decisions, episodes, seed)
    else:
        env = parallel_env(simulated_on, decisions, encoding="index", stage=None)
        tally = run_episodes(env, ControllerPolicy(simulated, seed), decisions, episodes, seed)
    estimate = dataclasses.replace(
        tally.estimate(), horizon=horizon, discount=simulated_on.discount
    )
    mean = estimate.mean
    stderr = estimate.stderr
    if played.variance is not None:
        stderr = math.sqrt(played.variance / episodes)
    rounding = 4 * (decisions + 8) * sys.float_info.epsilon * max(tally.turnover, abs(exact))
    allowed = _STANDARD_ERRORS * stderr + played.rare_hit / episodes + rounding
    # The cut is checked apart, so that its loose bound cannot hide a fault in the episodes.
    consistent = (
        abs(mean - played.mean) <= allowed
        and abs(exact - played.mean) <= played.unplayed + rounding
    )
    return Validation(exact, mean, stderr, episodes, consistent, is_estimate(model)), estimate


class _Played(NamedTuple):
    """What is known of the return of the decisions that are played."""

    decisions: int
    mean: float
    variance: float | None
    rare_hit: float  # the most by which one rare event changes it
    unplayed: float  # a bound on the size of all that is earned later


def _played(model: DecPOMDP, controller: Controller, horizon: int | float) -> _Played:
    decisions, unplayed = _cut(model, controller, horizon)
    mean, variance, lowest, highest = moments(model, controller, decisions)
    return _Played(decisions, mean, variance, highest - lowest, unplayed)


def _played_by_parts(
    model: FactoredDecPOMDP, controller: Controller, horizon: int | float
) -> _Played:
    decisions = int(decisions_played(model.discount, horizon))
    network = network_of(model)
    tables = [network.nodes[term].table for term in network.terms]
    rare_hit = max(map(np.ptp, tables), default=0.0) * total_weight(model.discount, decisions)
    later = 0.0 if horizon < math.inf else model.discount**decisions / (1 - model.discount)
    mean = evaluate(model, controller, horizon=decisions)
    largest = sum(float(np.abs(table).max()) for table in tables)
    return _Played(decisions, mean, None, float(rare_hit), later * largest)


def _cut(model: DecPOMDP, controller: Controller, horizon: int | float) -> tuple[int, float]:
    """How many decisions to play, and a bound on the size of all that is earned after them."""
    if is_open_ended(model, horizon):
        chain = EndingChain(model, controller)
        decisions, rest = chain.cut(_UNFINISHED)
        return decisions, rest + 1e-10 * abs(chain.value())
    decisions = int(decisions_played(model.discount, horizon))
    if horizon < math.inf:
        return decisions, 0.0
    try:  # a penalty that the controller never meets must not loosen the check
        largest = LoopingChain(model, controller).largest_reward()
    except TooManyMoves:
        largest = float(abs(model.expected_reward).max())
    # Where every stage earns the most, the bound is met, and the linear solve's error counts.
    return decisions, largest * (model.discount**decisions + 1e-10) / (1 - model.discount)
