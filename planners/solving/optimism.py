"""What a bound must allow for on an estimate whose samples left some pairs untried."""

import logging
import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from decpomdp_envs import DecPOMDP, InputError
from decpomdp_envs.accessors import first_of, from_parts, is_partly_explored, outcomes_of
from decpomdp_envs.errors import finite_number
from decpomdp_envs.loading import Model
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import entry_rows
from planners.runtime.graphs import as_graph


def reaches_untried(model: Model, horizon: int | float) -> bool:
    """Whether some policy may take an untried pair of state and joint action within `horizon`."""
    if not isinstance(model, DecPOMDP) or not is_partly_explored(model):
        return False
    table = outcomes_of(model)
    count = len(model.states)
    links = (entry_rows(table.row_start) % count, table.next_state)
    graph = as_graph(scipy.sparse.csr_array((table.probability, links), (count, count)))
    steps = scipy.sparse.csgraph.dijkstra(
        graph, indices=np.flatnonzero(model.start), unweighted=True, min_only=True
    )[-1]
    return bool(steps < math.inf and steps <= (horizon if model.discount else 1))


def optimistic(model: Model, horizon: int | float, max_reward: float | None) -> Model | None:
    """The model in which an untried pair pays `max_reward` from then on, as in R-max.

    It is None if that is needed and not given, since the samples do not limit an unseen reward.
    """
    most = None if max_reward is None else finite_number(max_reward, "max_reward")
    if not isinstance(model, DecPOMDP) or not reaches_untried(model, horizon):
        return model
    if most is None:
        logging.getLogger("decpomdp_envs").warning(
            "Note: a policy can reach pairs of state and joint action that were never tried, and "
            "these may pay anything. For a finite bound, estimate the model with a larger budget, "
            "or give `planners.bound` the most that a step can pay as `max_reward`."
        )
        return None
    table = outcomes_of(model)
    first = first_of(model)
    count = len(model.states)
    rows = entry_rows(table.row_start)
    is_untried = table.next_state == count - 1
    # Rows that were not sampled, such as those of terminal states, pay 0 too.
    if (paid := table.reward[~is_untried & (table.reward != 0)].max(initial=-math.inf)) > most:
        raise InputError(
            f"max_reward is {most:g}, but a sampled step paid {paid:g}; give the most that any "
            "step can pay"
        )
    rewards = np.where(is_untried, most, table.reward)
    rewards[rows % count == count - 1] = max(most, 0)  # the episode may have ended
    parts = Parts(
        model.states,
        model.actions,
        model.observations,
        Entries(rows, table.next_state, table.observation, table.probability, rewards),
        FirstEntries(*first),
        None if model.terminal is None else np.append(model.terminal[:-1], False),
        model.allowed,
    )
    return from_parts(parts, model.discount)
