"""Planning, exact evaluation and checking for Dec-POMDPs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.core.result import Interrupted, Result
    from planners.core.solve import solve
    from planners.evaluation.exact import evaluate
    from planners.evaluation.monte_carlo import simulate
    from planners.evaluation.validation import validate
    from planners.learning.extraction import extract
    from planners.learning.recording import rollouts
    from planners.published.lookup import reference
    from planners.tabular.bounds.bound import bound
    from planners.tabular.mdp import entropic_map, mean_map, semideviation_map, solve_mdp

__all__ = [
    "Interrupted",
    "Result",
    "bound",
    "entropic_map",
    "evaluate",
    "extract",
    "mean_map",
    "reference",
    "rollouts",
    "semideviation_map",
    "simulate",
    "solve",
    "solve_mdp",
    "validate",
]

# Names load on first use, so that `decpomdp --help` does not wait for Numba.
_HOMES = {
    "Interrupted": "core.result",
    "Result": "core.result",
    "bound": "tabular.bounds.bound",
    "entropic_map": "tabular.mdp",
    "evaluate": "evaluation.exact",
    "extract": "learning.extraction",
    "mean_map": "tabular.mdp",
    "reference": "published.lookup",
    "rollouts": "learning.recording",
    "semideviation_map": "tabular.mdp",
    "simulate": "evaluation.monte_carlo",
    "solve": "core.solve",
    "solve_mdp": "tabular.mdp",
    "validate": "evaluation.validation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'planners' has no attribute {name!r}")
    return getattr(importlib.import_module(f"planners.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
