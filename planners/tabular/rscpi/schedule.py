"""The options of the planner "rscpi": how many runs, and their temperatures and step sizes."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.envs.setup import one_of
from decpomdp_envs.errors import finite_number, whole_number
from decpomdp_envs.model.names import is_list
from decpomdp_envs.sparse import Floats

OPTIONS = ("temperatures", "step_sizes", "iterations", "restarts", "tilted", "unreached")
TEMPERATURES = (0.3, 100.0)  # the span of sampled first temperatures, over the range of rewards
_FIRST_TEMPERATURES = (1.0, 100.0)  # the same for whole runs, which gain little from lower ones
STEP_SIZES = (0.2, 0.6)
_ITERATIONS = 50
_PATIENT_ITERATIONS = 20  # of settling, after which the steps grow
_STEP_GROWTH = 1.1  # from one iteration to the next
_RESTARTS = (8, 256)  # the fewest and the most, where the temperatures are drawn
_RESTARTS_OPERATIONS = 1e10  # what they may take together


def sample_temperatures(rng: np.random.Generator, count: int) -> Floats:
    """First temperatures, for rewards whose range is 1. No one value suits all models."""
    return np.exp(rng.uniform(math.log(TEMPERATURES[0]), math.log(TEMPERATURES[1]), count))


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The checked options. None means that each run draws its own number.

    Attributes:
        iterations: The length of the annealing, or of the whole run if the temperatures are listed.
    """

    temperatures: float | tuple[float, ...] | None
    step_sizes: float | tuple[float, ...] | None
    iterations: int
    restarts: int
    tilted: bool
    unreached: str

    @property
    def settles(self) -> bool:
        """Whether the runs go on at temperature 0 until their values stop rising."""
        return not isinstance(self.temperatures, tuple)

    def draw(self, rng: np.random.Generator, reward_range: float) -> tuple[float, float]:
        """One run's first temperature and step size, for the options that leave them open."""
        temperature = np.exp(rng.uniform(*np.log(_FIRST_TEMPERATURES))) / reward_range
        return float(temperature), rng.uniform(*STEP_SIZES)

    def temperature(self, iteration: int, drawn: Floats) -> Floats:
        """The temperature of each run, given the first temperatures that the runs drew."""
        if isinstance(self.temperatures, tuple):
            return np.full_like(drawn, self.temperatures[iteration])
        first = drawn if self.temperatures is None else np.full_like(drawn, self.temperatures)
        return first * max(0.0, 1 - iteration / max(self.iterations - 1, 1))

    def step_size(self, iteration: int, drawn: Floats) -> Floats:
        """The step size of each run. It grows to 1 in runs that are slow to settle."""
        if isinstance(self.step_sizes, tuple):
            step = np.full_like(drawn, self.step_sizes[min(iteration, len(self.step_sizes) - 1)])
        else:
            step = drawn if self.step_sizes is None else np.full_like(drawn, self.step_sizes)
        late = min(max(iteration - self.iterations - _PATIENT_ITERATIONS, 0), 500)
        return np.minimum(step * _STEP_GROWTH**late, 1)

    def as_settings(self) -> dict[str, Any]:
        """The options as plain JSON data."""
        fields = dataclasses.asdict(self).items()
        return {name: list(value) if isinstance(value, tuple) else value for name, value in fields}


def read_schedule(
    options: Mapping[str, Any], warm_start: bool, an_iteration: float = math.inf
) -> Schedule:
    """Check the options, and fill in the defaults. `an_iteration` is in operations of a batch."""
    temperatures = _numbers(options.get("temperatures"), "temperatures")
    step_sizes = _numbers(options.get("step_sizes"), "step_sizes")
    if temperatures is not None and np.min(temperatures) < 0:
        raise InputError(f"temperatures must be 0 or more; got {np.min(temperatures):g}")
    if step_sizes is not None and not 0 < np.min(step_sizes) <= np.max(step_sizes) <= 1:
        wrong = np.min(step_sizes) if np.min(step_sizes) <= 0 else np.max(step_sizes)
        raise InputError(f"step_sizes must be above 0 and at most 1; got {wrong:g}")

    listed = {"temperatures": temperatures, "step_sizes": step_sizes}
    counts = {name: len(given) for name, given in listed.items() if isinstance(given, tuple)}
    if options.get("iterations") is not None:
        counts["iterations"] = whole_number(options["iterations"], "iterations")
    if len(set(counts.values())) > 1:
        said = " and ".join(f"{name} gives {count}" for name, count in counts.items())
        raise InputError(f"the number of iterations is in doubt: {said}; make them agree")

    iterations = max(counts.values(), default=_ITERATIONS)
    restarts = options.get("restarts")
    if restarts is None:
        batches = int(_RESTARTS_OPERATIONS / (2 * iterations * an_iteration))
        affordable = int(np.clip(_RESTARTS[0] * batches, *_RESTARTS))
        restarts = affordable if temperatures is None and not warm_start else 1
    unreached = one_of(options.get("unreached", "best"), ("best", "first"), "unreached")
    tilted = options.get("tilted", False)
    if not isinstance(tilted, bool | np.bool_):
        raise InputError(f"tilted must be true or false; got {tilted!r}")
    return Schedule(
        temperatures,
        step_sizes,
        iterations,
        whole_number(restarts, "restarts"),
        bool(tilted),
        unreached,
    )


def _numbers(given: Any, name: str) -> float | tuple[float, ...] | None:
    if given is None:
        return None
    if not is_list(given):
        return finite_number(given, f"{name} (one number, or a list of them)")
    if len(given) == 0:
        raise InputError(f"{name} is empty; give one number, or one for each iteration")
    return tuple(finite_number(number, f"each of {name}") for number in given)
