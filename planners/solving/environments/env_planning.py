"""`solve_env`, which plans tables for an environment where they fit, and trees elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import checked_discount, checked_horizon, checked_time_limit, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.foreign.env import NoState
from decpomdp_envs.foreign.reading import is_maker, read
from decpomdp_envs.model.estimation.environment import StateKey, TablesDoNotFit
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET
from decpomdp_envs.trees.entries import Features
from planners.runtime.result import Result
from planners.solving.environments.env_task import EnvTask, SolveArguments
from planners.solving.environments.rounds import plan_tables
from planners.solving.environments.tree_planning import TreePlanning
from planners.solving.solve import require_helpers

_LEAST_FOR_TREES = 0.1  # the share of the budget that must be left once tables have been tried


def solve_env(
    env: Any,
    horizon: int | float,
    state: StateKey | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    episodes: int | None = None,
    team_reward: str = "mean",
    discount: float = 1.0,
    split: bool | None = None,
    memory: int | Sequence[int] | None = None,
    leaves: int | None = None,
    features: Features | None = None,
    planner: str | Callable[..., Controller] = "auto",
    jobs: int | None = None,
    initial: Controller | PathLike | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Result], object] | None = None,
    executor: Any = None,
    shared: bool | Sequence[Sequence[int]] = False,
    constraints: Mapping[str, float] | None = None,
    risk: float = 0.0,
    average: bool = False,
) -> Result:
    """Plan for an environment, and return the controller with what it earns there.

    The controller has tables, planned on an estimated model, if the environment tells its state
    and has few enough states and observations. Otherwise it has decision trees, which are learned
    from episodes alone. `leaves`, `features` or an `initial` with trees asks for trees at once.

    The result's `value` and `stderr` come from fresh episodes in the environment. Its `settings`
    have the `samples` that were spent and the `episodes`. For tables they have the value
    `on_model`. For trees, `history` is the learning curve, and `settings["curve"]` has the
    `samples` and the `stderr` of each of its records.

    The other arguments are those of `DecPOMDP.from_env` and `solve`. An environment has no metrics
    and its episodes must end, so `constraints` and `average` are refused. Trees also take no
    `risk`, no other `planner`, and of the `options` only `deterministic`.

    Args:
        env: As for `DecPOMDP.from_env`. For trees, a function that makes the environment lets
            copies of it run on `jobs` processes or on the `executor`.
        horizon: The number of decisions, or `math.inf`. The environment's limit on the steps takes
            the place of a longer one. For tables it is then the `step_limit` in `settings`.
        state: As for `DecPOMDP.from_env`. Trees do not use it.
        budget: The most calls of `reset` and `step`, without those that measure a result. None
            means up to a million.
        time_limit: For tables, seconds for the planning of all rounds, while sampling takes its own
            time. For trees, seconds for the search with its episodes and the measurement.
        seed: Seeds the environment and the planner.
        episodes: The number of episodes in the final measurement. None means up to 10,000, by
            their length.
        memory: As for `solve`. For trees, None means one state.
        leaves: The most leaves in an agent's tree. None means 64.
        features: A name for each entry of an agent's flattened observation, or a dict of such
            lists by agent. None in place of a name hides that entry from the tree.

    Raises:
        Interrupted: On Ctrl-C, with the best plan so far. Its value comes from as many fresh
            episodes as fit in about a second, and it has no value `on_model`.
    """
    if constraints or average:
        raise InputError(
            "solve_env measures the return of episodes, so it takes neither constraints nor "
            "average; call solve on DecPOMDP.from_env(env), to which with_metrics adds metrics"
        )
    require_helpers(callback, executor)
    discount = checked_discount(discount)
    task = EnvTask(
        horizon=checked_horizon(horizon, discount, ends=True),
        discount=discount,
        budget=None if budget is None else whole_number(budget, "budget"),
        time_limit=checked_time_limit(time_limit),
        seed=whole_number(seed, "the seed", minimum=0),
        episodes=None if episodes is None else whole_number(episodes, "episodes"),
        initial=None if initial is None else as_controller(initial),
        arguments=SolveArguments(memory, planner, jobs, options, callback, executor, shared, risk),
        foreign=read(env, team_reward, split),
        make=env if is_maker(env) else None,
        team_reward=team_reward,
    )
    starts_from_trees = task.initial is not None and task.initial.trees is not None
    if leaves is not None or features is not None or starts_from_trees:
        return TreePlanning(task, leaves, features).result()
    try:
        return plan_tables(task, state)
    except (NoState, TablesDoNotFit) as refusal:
        planning = _trees_instead(task, refusal)
    return planning.result()  # outside the handler, which would keep the tables' samples alive


def _trees_instead(task: EnvTask, refusal: NoState | TablesDoNotFit) -> TreePlanning:
    """Prepare a search for trees. If that is refused too, the error gives both reasons."""
    spent = refusal.samples if isinstance(refusal, TablesDoNotFit) else 1
    try:
        if spent > (1 - _LEAST_FOR_TREES) * (task.budget or DEFAULT_BUDGET):
            raise InputError("the budget is spent; ask for trees from the start with `leaves`")
        return TreePlanning(task, None, None, spent)
    except InputError as error:
        refusal.args = (f"{refusal}. Decision trees cannot be planned instead: {error}",)
        raise refusal from None
