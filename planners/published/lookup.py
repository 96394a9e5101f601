"""`reference`: recognise a model by its numbers, and find its best published value."""

import math
from collections.abc import Iterable

import numpy as np

from decpomdp_envs import DecPOMDP, FactoredDecPOMDP, limits, load
from decpomdp_envs.accessors import first_of, flattens_to, network_of, outcomes_of
from decpomdp_envs.loading import Model, ModelLike, as_model, as_tabular
from decpomdp_envs.model.protocols import action_counts, horizon_for, observation_counts
from decpomdp_envs.sparse import Floats, Ints, entry_rows, merge_equal
from planners.published.applications import published_application_values, team_size
from planners.published.figures import Reference, published_team_values, published_values
from planners.published.games import game_figures

TOLERANCE = 1e-9

# States, actions and observations, so that only a built-in of the right size has to be built.
SIZES = {
    "dectiger": (2, (3, 3), (2, 2)),
    "dectiger-skewed": (2, (3, 3), (2, 2)),
    "recycling": (4, (3, 3), (2, 2)),
    "box-pushing": (100, (4, 4), (5, 5)),
    "mars-rovers": (256, (6, 6), (8, 8)),
    "broadcast": (4, (2, 2), (2, 2)),
    "grid-small": (16, (5, 5), (2, 2)),
    "grid-3x3": (81, (5, 5), (9, 9)),
    "fire-fighting": (432, (3, 3), (2, 2)),
}


def reference(model: ModelLike, horizon: int | float) -> Reference | None:
    """The best published value for a model and a horizon, or None if there is none.

    That is the proven optimum where one is known, and otherwise the highest value that a planner
    has reached. A model is recognised by its discount, probabilities and expected rewards, within
    1e-9, so its names and the file that it came from do not matter. A factored model is recognised
    if it has a built-in's rules exactly, declared in the same order. Read a figure's `caveat`
    before you compare with it.

    Args:
        model: A model, a built-in's name or a file's path.
        horizon: The number of decisions, or `math.inf` if the discount is below 1.

    Returns:
        The best published value with its source, or None if the library holds none.
    """
    model = as_model(model)
    horizon = horizon_for(model, horizon)
    if model.allowed is not None or model.has_terminal_states:
        return None
    if isinstance(model, FactoredDecPOMDP):
        return _team_reference(model, horizon)
    sizes = _sizes(model)
    for name in (name for name in SIZES if SIZES[name] == sizes):
        best = best_published(name, horizon, model.discount)
        if best is not None and _same_numbers(model, as_tabular(name)):
            return best
    for row in game_figures(model, horizon):
        game = as_tabular(load(row.model, params=row.params))
        if _sizes(game) == sizes and _same_numbers(model, game):
            return row
    return _team_reference(model, horizon)


def _sizes(model: DecPOMDP) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    return len(model.states), action_counts(model), observation_counts(model)


def _team_reference(model: Model, horizon: int | float) -> Reference | None:
    """The figure of the factored built-in that `model` is, or that it was flattened from."""
    for row in (*published_team_values(), *published_application_values()):
        if row.horizon != horizon or abs(row.discount - model.discount) > TOLERANCE:
            continue
        if team_size(row) not in (None, model.num_agents):
            continue
        builtin = load(row.model, params=row.params)
        assert isinstance(builtin, FactoredDecPOMDP)
        if isinstance(model, FactoredDecPOMDP):
            if network_of(model).digest == network_of(builtin).digest:
                return row
        elif _is_flattened(model, builtin):
            return row
    return None


def _is_flattened(model: DecPOMDP, builtin: FactoredDecPOMDP) -> bool:
    return (
        (action_counts(model), observation_counts(model))
        == (action_counts(builtin), observation_counts(builtin))
        and len(model.states) == math.prod(map(len, builtin.values))
        and flattens_to(builtin, min(2 * outcomes_of(model).reward.size, 0.8 * limits.MAX_ENTRIES))
        and _same_numbers(model, builtin.flatten())
    )


def best_published(name: str, horizon: int | float, discount: float = 1.0) -> Reference | None:
    """The best published value for the built-in model `name`."""
    return best_of(
        row
        for row in published_values()
        if (row.model, row.horizon) == (name, horizon) and abs(row.discount - discount) <= TOLERANCE
    )


def best_of(rows: Iterable[Reference]) -> Reference | None:
    """The best value that was reached. A proof outranks a figure that rounding made higher."""
    reached = (row for row in rows if row.kind != "upper")
    return max(reached, key=lambda row: (row.kind == "optimal", row.value), default=None)


def _same_numbers(ours: DecPOMDP, theirs: DecPOMDP) -> bool:
    return (
        np.allclose(ours.expected_reward, theirs.expected_reward, rtol=0, atol=TOLERANCE)
        and _same_distribution(_beginnings(ours), _beginnings(theirs))
        and _same_distribution(_dynamics(ours), _dynamics(theirs))
    )


_Distribution = tuple[list[Ints], Floats]  # the columns that name each event, and its probability


def _beginnings(model: DecPOMDP) -> _Distribution:
    first = first_of(model)
    return [first.state, *first.observations.T], first.probability


def _dynamics(model: DecPOMDP) -> _Distribution:
    table = outcomes_of(model)
    return [entry_rows(table.row_start), table.next_state, table.observation], table.probability


def _same_distribution(ours: _Distribution, theirs: _Distribution) -> bool:
    events = [np.concatenate(pair) for pair in zip(ours[0], theirs[0], strict=True)]
    _, differences = merge_equal(events, np.concatenate((ours[1], -theirs[1])))
    return bool(np.all(np.abs(differences) <= TOLERANCE))
