"""Planning, exact evaluation and checking for Dec-POMDPs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.core.bound import Bound, bound
    from planners.core.result import Interrupted, Record, Result
    from planners.core.solve import solve
    from planners.evaluation.exact import evaluate
    from planners.evaluation.monte_carlo import Estimate, simulate
    from planners.evaluation.validation import Validation, validate
    from planners.learning.extraction import extract
    from planners.learning.recording import Rollouts, rollouts
    from planners.published.figures import Reference
    from planners.published.lookup import reference
    from planners.tabular.mdp import (
        MDPSolution,
        entropic_map,
        mean_map,
        semideviation_map,
        solve_mdp,
    )

__all__ = [
    "Bound",
    "Estimate",
    "Interrupted",
    "MDPSolution",
    "Record",
    "Reference",
    "Result",
    "Rollouts",
    "Validation",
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
    "Bound": "core.bound",
    "Estimate": "evaluation.monte_carlo",
    "Interrupted": "core.result",
    "MDPSolution": "tabular.mdp",
    "Record": "core.result",
    "Reference": "published.figures",
    "Result": "core.result",
    "Rollouts": "learning.recording",
    "Validation": "evaluation.validation",
    "bound": "core.bound",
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
