"""What `distil` returns."""

import dataclasses
import math

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.estimate import Estimate


@dataclasses.dataclass(frozen=True)
class Distilled:
    """A controller that imitates a policy. All figures come from episodes that chose nothing.

    Attributes:
        controller: The controller.
        agreement: The share of the teacher's decisions at which the controller's likeliest action
            is the teacher's, given the teacher's history. For a stochastic teacher, it is below 1
            even if the controller is exact. At an observation that the controller does not know,
            the chance of its random guess counts.
        agreement_stderr: Its standard error.
        value: What the controller earns.
        teacher: What the teacher earns.
    """

    controller: Controller
    agreement: float
    agreement_stderr: float
    value: Estimate
    teacher: Estimate


def share_of(hits: Floats | Ints, decisions: Ints) -> tuple[float, float]:
    """The share of hits among the decisions, and its standard error, from counts by episode."""
    share = hits.sum() / decisions.sum()
    spread = np.sqrt(((hits - share * decisions) ** 2).sum()) / decisions.sum()
    return float(share), float(spread) if hits.size > 1 else math.inf
