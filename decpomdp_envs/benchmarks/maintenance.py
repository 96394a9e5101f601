"""What the maintenance benchmarks share: how many failures are fatal, and the call-out fee."""

from collections.abc import Sequence

from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.factored.builder import FactoredBuilder


def fatal_failures(name: str, components: int, needed: int) -> int:
    """The smallest number of failed components at which the benchmark `name` is down."""
    if needed > components:
        raise ModelError(
            f"the parameter 'needed' of {name} is {needed}, which is more than the number of "
            f"components; set it to a number from 1 to {components}"
        )
    return components - needed + 1


def add_call_out(builder: FactoredBuilder, crews: Sequence[str], fee: float) -> None:
    """Charge `fee` once for each step in which any of the `crews` does not wait."""
    for crew in crews:
        builder.helper(f"{crew}-acts", [False, True], [crew], lambda action: action != "wait")
    builder.count("acting", [f"{crew}-acts" for crew in crews], True, at_most=1)
    builder.reward(["acting"], lambda acting: -fee * acting)
