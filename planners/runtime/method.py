"""The one choice between working on tables, on independent parts and from samples."""

from typing import Literal, NamedTuple

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import flattens_to, parts_of
from decpomdp_envs.loading import Model
from planners.runtime.objective import MEAN_RETURN, Objective
from planners.runtime.support import refusal_of

FLAT_ENTRIES = 2_500_000  # a factored model that flattens to more is flattened only on request
FEW_ENTRIES = 50_000  # with more, the tabular search can afford only a few restarts


class Method(NamedTuple):
    """How a model is planned and evaluated.

    Attributes:
        name: What the main search works on. Values are exact unless it is "samples".
        reason: Why, as a clause for users.
        has_parts: Whether independent parts give the values, which they may on tables too.
    """

    name: Literal["tables", "parts", "samples"]
    reason: str
    has_parts: bool = False

    @property
    def has_tables(self) -> bool:
        """Whether the search works on the tables of the whole team."""
        return self.name == "tables"

    @property
    def is_sampled(self) -> bool:
        """Whether values are estimates from episodes."""
        return self.name == "samples"


def method_for(
    model: Model, objective: Objective = MEAN_RETURN, flatten: bool | None = None
) -> Method:
    """Choose the method. `flatten` is the user's wish for tables or samples, or None for none."""
    models = objective.models or [model]
    if any(isinstance(member, DecPOMDP) for member in models):
        return Method("tables", "the model is tabular")
    if flatten is not None:
        return Method("tables" if flatten else "samples", "that was asked for")
    parts_serve = refusal_of("parts", objective.needs) is None
    if parts_serve and all(are_parts_exact(member, objective) for member in models):
        if all(map(has_small_tables, models)):
            return Method("tables", "the whole team's tables are small", has_parts=True)
        return Method("parts", "the agents form independent parts", has_parts=True)
    if all(map(can_flatten, models)):
        return Method("tables", f"it flattens to at most {FLAT_ENTRIES:,} entries")
    if objective.risk and all(parts_of(member) is not None for member in models):
        return Method("samples", "it is too large to flatten, and its parts share their risks")
    return Method("samples", "it is too large to flatten, and independent parts do not serve")


def are_parts_exact(model: Model, objective: Objective) -> bool:
    """Whether the model has independent parts that give the objective's measure exactly.

    A mean adds up over any terms. An entropic value does so only over independent ones.
    """
    found = parts_of(model)
    return found is not None and (not objective.risk or found.has_independent_returns)


def can_flatten(model: Model) -> bool:
    """Whether a model has tables, or flattens to ones that may be made without being asked for."""
    return isinstance(model, DecPOMDP) or flattens_to(model, FLAT_ENTRIES)


def has_small_tables(model: Model) -> bool:
    """Whether a model has tables, or flattens to ones that cost little."""
    return isinstance(model, DecPOMDP) or flattens_to(model, FEW_ENTRIES)
