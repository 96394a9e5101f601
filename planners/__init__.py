"""Planning, exact evaluation and checking for Dec-POMDPs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.bounds.bound import bound
    from planners.evaluation.exact import evaluate
    from planners.evaluation.monte_carlo import simulate
    from planners.evaluation.validation import validate
    from planners.learning.extraction import extract
    from planners.learning.recording import rollouts
    from planners.mdp import entropic_map, mean_map, semideviation_map, solve_mdp
    from planners.planning import solve
    from planners.published.lookup import reference
    from planners.result import Interrupted, Result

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
    "Interrupted": "result",
    "Result": "result",
    "bound": "bounds.bound",
    "entropic_map": "mdp",
    "evaluate": "evaluation.exact",
    "extract": "learning.extraction",
    "mean_map": "mdp",
    "reference": "published.lookup",
    "rollouts": "learning.recording",
    "semideviation_map": "mdp",
    "simulate": "evaluation.monte_carlo",
    "solve": "planning",
    "solve_mdp": "mdp",
    "validate": "evaluation.validation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'planners' has no attribute {name!r}")
    return getattr(importlib.import_module(f"planners.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
