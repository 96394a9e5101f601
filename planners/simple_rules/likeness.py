"""Which agents are alike enough to follow one rule, and how neighbours take turns."""

import numpy as np

from decpomdp_envs import FactoredDecPOMDP
from decpomdp_envs.accessors import planning_network
from decpomdp_envs.sparse import Ints
from planners.factored.structure import Structure, numbered
from planners.runtime.task import Task

_WORK_PER_NODE = 5.0
_FIRST_WORK = 2500.0
_FEW_AGENTS = 3  # up to this many, each agent is a separate class


class Likeness:
    """Agents of one *kind* have the same actions, observations and masks. Those of one *class* are
    also placed alike in the model. Agents that must share a controller are in one class.

    Args:
        work: What it may cost to study the model. If that is too little, classes are whole kinds.

    Attributes:
        class_of: `[agents]`.
        examples: For each class, its first agent.
        kinds: For each kind, its classes.
        work: What it has cost.
    """

    def __init__(self, task: Task, work: float) -> None:
        model = task.given_model
        self._leaders = np.array(task.leaders)
        self._structure: Structure | None = None
        self.work = 0.0
        places: Ints = np.arange(model.num_agents)
        if isinstance(model, FactoredDecPOMDP) and model.num_agents > _FEW_AGENTS:
            network = planning_network(model)
            needed = _FIRST_WORK + _WORK_PER_NODE * len(network.nodes)
            places = np.zeros_like(places)
            if needed <= work:
                self.work = needed
                self._structure = Structure(network)
                places = numbered(self._structure.colours.tolist())
        masks = [mask.tobytes() for mask in model.allowed or ()] or [b""] * model.num_agents
        kind_of = numbered(zip(model.actions, model.observations, masks, strict=True))
        kind_of = kind_of[self._leaders]
        self.class_of = numbered(zip(kind_of.tolist(), places[self._leaders].tolist(), strict=True))
        self.examples: list[int] = np.unique(self.class_of, return_index=True)[1].tolist()
        by_kind: dict[int, list[int]] = {}
        for agent_class, agent in enumerate(self.examples):
            by_kind.setdefault(int(kind_of[agent]), []).append(agent_class)
        self.kinds = list(by_kind.values())

    @property
    def has_neighbours(self) -> bool:
        """Whether agents interact with a few others, and not only with the crowd."""
        return self._structure is not None and self._structure.affinity.nnz > 0

    def turns(self, period: int) -> Ints:
        """For each agent, its place in a rota of this length, such that neighbours differ."""
        if self._structure is None or not self.has_neighbours:
            return numbered(self._leaders.tolist()) % period
        colouring = self._structure.phases(0)
        if colouring.max() + 1 != period:
            colouring = self._structure.phases(period)
        return colouring[self._leaders]
