"""Risk-aware dynamic programming on a model's underlying MDP, where the state is in view."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import DecPOMDP, InputError, limits
from decpomdp_envs.accessors import outcomes_of
from decpomdp_envs.errors import checked_horizon, finite_number
from decpomdp_envs.loading import ModelLike, as_tabular
from decpomdp_envs.model.names import joint_name
from decpomdp_envs.model.protocols import within_step_limit
from decpomdp_envs.sparse import Bools, Floats, Ints, frozen, gather_rows
from planners.evaluation.infinite import SMALLEST_WEIGHT, cut_horizon
from planners.runtime.unmasking import ever_allowed

RiskMap = Callable[[Floats, Floats], Floats]
"""`f(values, probabilities)`: two arrays `[cases, outcomes]` to one number for each case."""

_ROUNDING = 1e-16  # the weight of the first stage that an infinite horizon may leave out
_SETTLED = 1e-13  # the share of each state's value by which a further stage may then change it


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MDPSolution:
    """Values and a policy for a team that sees the state.

    Attributes:
        value: The risk map of the first states' values.
        values: `[stage, state]`, the value from that stage on, discounted to that stage. An
            infinite horizon has one row, for its first stage.
        policy: `[stage, state]`, the best joint action, or the policy that was given.
    """

    value: float
    values: Floats
    policy: Ints | Floats

    def __repr__(self) -> str:
        stages, states = self.values.shape
        return f"MDPSolution(value={self.value:.6f}, stages={stages}, states={states})"


def mean_map(values: Floats, probabilities: Floats) -> Floats:
    """The risk-neutral map `E[V]`. Pass it as it is, without calling it."""
    return np.sum(probabilities * values, axis=-1)


def entropic_map(risk: float) -> RiskMap:
    """Return the map `log(E[exp(risk * V)]) / risk`. A positive `risk` seeks risk."""
    risk = finite_number(risk, "risk")

    def entropic(values: Floats, probabilities: Floats) -> Floats:
        sign = math.copysign(1, risk)
        possible = probabilities > 0
        # Counting from the peak keeps every exponent at 0 or below.
        peak = sign * np.where(possible, sign * values, -np.inf).max(axis=-1)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            gaps = np.where(possible, risk * (values - peak[..., None]), 0.0)
            loss = mean_map(np.expm1(gaps), probabilities)  # keeps its digits at a small risk
            far = np.log(mean_map(np.exp(gaps), probabilities))
            return peak + np.where(loss > -0.5, np.log1p(loss), far) / risk

    return entropic if abs(risk) > 1e-200 else mean_map


def semideviation_map(weight: float, order: float = 1.0) -> RiskMap:
    """Return the map `E[V] + weight * E[max(V - E[V], 0) ** order] ** (1 / order)`.

    A positive `weight` seeks risk, and `order` is 1 or more.
    """
    weight = finite_number(weight, "the weight")
    order = finite_number(order, "the order")
    if order < 1:
        raise InputError(f"the order of a semideviation must be 1 or more; got {order:g}")

    def semideviation(values: Floats, probabilities: Floats) -> Floats:
        mean = mean_map(values, probabilities)
        excess = np.where(probabilities > 0, np.maximum(values - mean[..., None], 0), 0)
        most = excess.max(axis=-1)
        scaled = excess / np.where(most > 0, most, 1)[..., None]  # so that no power overflows
        return mean + weight * most * mean_map(scaled**order, probabilities) ** (1 / order)

    return semideviation


def solve_mdp(
    model: ModelLike,
    horizon: int | float,
    *,
    risk_map: RiskMap = mean_map,
    policy: ArrayLike | None = None,
) -> MDPSolution:
    """Find the best policy for a team that sees the state, or evaluate a given one.

    The recursion is `V_t(s) = max_a risk_map(reward + discount * V_t+1(next state))`, over the
    outcomes of `s` and `a`. Ties go to the lowest joint action. With masks, a joint action may be
    taken in a state if some observations there allow it.

    Args:
        model: A model, a built-in's name or a file's path.
        horizon: The number of decisions, or `math.inf` if the discount is below 1.
        risk_map: `mean_map`, `entropic_map(risk)`, `semideviation_map(weight, order)`, or your own
            function from values and probabilities, both `[cases, outcomes]`, to `[cases]`.
        policy: A policy to evaluate. Integers are joint actions, `[state]` or `[stage, state]`.
            Floats are probabilities, with a last axis for the joint action; the risk map then
            covers the draw of the action too.
    """
    model = as_tabular(model)
    horizon = checked_horizon(within_step_limit(model, horizon), model.discount)
    if not callable(risk_map) or risk_map in (entropic_map, semideviation_map):
        raise InputError(
            "risk_map must be mean_map, entropic_map(risk), semideviation_map(weight, order) or a "
            f"function of values and probabilities; got {risk_map!r}"
        )
    is_infinite = horizon == math.inf
    states = len(model.states)
    stages = 1 if is_infinite else int(horizon)
    limits.require_memory(32 * stages * states, "the table of values", "use a shorter horizon")
    given = None if policy is None else _checked_policy(policy, model, stages)
    backup = _Backup(model, risk_map)
    allowed = ever_allowed(model)
    if given is not None and not allowed.all():
        _require_within(given, allowed, model)
    values = np.zeros((stages, states))
    best = np.zeros((stages, states), np.int64)
    following = np.zeros(states)
    for done in range(cut_horizon(model.discount, SMALLEST_WEIGHT) if is_infinite else stages):
        stage = max(stages - 1 - done, 0)
        if given is None:
            choices = np.where(allowed, backup.of_actions(following), -np.inf)
            values[stage] = choices.max(axis=0)
            best[stage] = choices.argmax(axis=0)
        else:
            values[stage] = backup.of_rule(following, given[stage])
        # A late stage has little weight, but may pay enough to matter all the same.
        tolerance = _SETTLED if model.discount**done < _ROUNDING else 0.0
        if is_infinite and (abs(values[0] - following) <= tolerance * abs(following)).all():
            break
        following = values[stage].copy()
    possible = model.start > 0
    value = backup.apply(values[:1, possible], model.start[None, possible])[0]
    return MDPSolution(
        float(value), frozen(values, float), frozen(best, np.int64) if given is None else given
    )


class _Backup:
    """Applies a risk map to rows of outcomes, all rows of one length at once."""

    def __init__(self, model: DecPOMDP, risk_map: RiskMap) -> None:
        self._model = model
        self._risk_map = risk_map
        self._groups = _equal_rows(outcomes_of(model).row_start)

    def of_actions(self, following: Floats) -> Floats:
        """The value of each `[joint action, state]`."""
        chance = outcomes_of(self._model).probability
        values = self._by_row(self._groups, self._returns(following), chance)
        return values.reshape(-1, following.size)

    def of_rule(self, following: Floats, rule: Ints | Floats) -> Floats:
        """The value of each state under one stage of a policy."""
        if rule.ndim == 1:
            return self.of_actions(following)[rule.astype(int), np.arange(following.size)]
        table = outcomes_of(self._model)
        state, action = np.nonzero(rule)
        owner, entry = gather_rows(table.row_start, action * following.size + state)
        groups = _equal_rows(np.searchsorted(state[owner], np.arange(following.size + 1)))
        chance = rule[state, action][owner] * table.probability[entry]
        return self._by_row(groups, self._returns(following)[entry], chance)

    def apply(self, values: Floats, probabilities: Floats) -> Floats:
        """The risk map's checked answer."""
        result = np.asarray(self._risk_map(values, probabilities), float)
        if result.shape != values.shape[:1] or not np.isfinite(result).all():
            raise InputError(
                "the risk map must return one finite number for each row of its arguments; for "
                f"shape {values.shape} it gave {np.array2string(result, threshold=6)}"
            )
        return result

    def _returns(self, following: Floats) -> Floats:
        table = outcomes_of(self._model)
        return table.reward + self._model.discount * following[table.next_state]

    def _by_row(self, groups: list[tuple[Ints, Ints]], values: Floats, chance: Floats) -> Floats:
        result = np.empty(sum(rows.size for rows, _ in groups))
        for rows, entries in groups:
            result[rows] = self.apply(values[entries], chance[entries])
        return result


def _equal_rows(row_start: Ints) -> list[tuple[Ints, Ints]]:
    """For each length of row: the rows, and their entries `[rows, length]`."""
    lengths = np.diff(row_start)
    groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
    return [(rows, row_start[rows, None] + np.arange(lengths[rows[0]])) for rows in groups]


def _require_within(policy: Ints | Floats, allowed: Bools, model: DecPOMDP) -> None:
    taken = policy > 0 if policy.ndim == 3 else policy[..., None] == np.arange(len(allowed))
    for stage, state, action in np.argwhere(taken & ~allowed.T).tolist():
        raise InputError(
            f"the policy takes the forbidden joint action {joint_name(action, model.actions)!r} "
            f"in the state {model.states[state]!r} at stage {stage}; choose an allowed one"
        )


def _checked_policy(policy: ArrayLike, model: DecPOMDP, stages: int) -> Ints | Floats:
    """The policy with a first axis for the stage."""
    actions, states = model.expected_reward.shape
    try:
        given = np.array(policy)
    except ValueError:
        raise InputError("the policy has rows of unequal length; give a regular array") from None
    rule = (states,) if given.dtype.kind in "iu" else (states, actions)
    if given.dtype.kind not in "iuf" or given.shape not in (rule, (1, *rule), (stages, *rule)):
        raise InputError(
            f"the policy has shape {given.shape} and dtype {given.dtype}; give integer joint "
            f"actions of shape ({states},) or ({stages}, {states}), or float probabilities with a "
            f"further axis of {actions}"
        )
    if len(rule) == 1 and not ((given >= 0) & (given < actions)).all():
        raise InputError(f"the policy's joint actions must be from 0 to {actions - 1}")
    if len(rule) == 2:
        sums = given.sum(axis=-1, keepdims=True, dtype=float)
        if not ((given >= 0).all() and np.allclose(sums, 1, rtol=0, atol=1e-5)):
            raise InputError("the policy's probabilities must be 0 or more, and sum to 1 by state")
        given = given / sums
    return np.broadcast_to(given, (stages, *rule))
