"""What a sweep is made of: models, planners, and the runs that cross them."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from decpomdp_envs import InputError
from decpomdp_envs.errors import suggestion
from decpomdp_envs.loading import Model

Models = Model | tuple[Model, ...]  # of several, the worst case counts


@dataclasses.dataclass(frozen=True)
class PlannerChoice:
    """A planner with its options.

    Attributes:
        name: What tables call it.
        planner: A built-in's name, or "module:function".
        options: Its options, as plain JSON data.
        code_digest: A hash of the file that defines a user's own planner.
        sources: The user's own Python files that it needs, by relative path, for other machines.
        folders: Where those files lie on this machine.
        imports: A hash of each of the user's other modules that the planner imports, by name.
        imports_edited: When the last of those was changed, as a timestamp.
    """

    name: str
    planner: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    code_digest: str | None = None
    sources: Mapping[str, bytes] = dataclasses.field(default_factory=dict, repr=False)
    folders: tuple[str, ...] = ()
    imports: Mapping[str, str] = dataclasses.field(default_factory=dict)
    imports_edited: float = dataclasses.field(default=0.0, compare=False)


@dataclasses.dataclass(frozen=True)
class Run:
    """One call of `solve`. The model travels apart from it, since many runs share one."""

    model_name: str
    model_digest: str
    horizon: int | float
    memory: int | tuple[int, ...] | None
    choice: PlannerChoice
    seed: int
    time_limit: float | None = None
    trace_memory: bool = False
    shared: bool | Sequence[Sequence[int]] = False
    objective: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # keywords of `solve`

    def request(self) -> dict[str, Any]:
        """All that decides the result, as plain JSON data. Names in tables are no part of it."""
        return {
            "model_digest": self.model_digest,
            "horizon": "inf" if self.horizon == math.inf else self.horizon,
            "memory": self.memory,
            "planner": self.choice.planner,
            "options": dict(self.choice.options),
            "code_digest": self.choice.code_digest,
            "seed": self.seed,
            "time_limit": self.time_limit,
            "trace_memory": self.trace_memory,
            # A field that is not set stays out, so that the keys of finished runs do not change.
            **({"shared": self.shared} if self.shared else {}),
            **({"imports": dict(self.choice.imports)} if self.choice.imports else {}),
            **self.objective,
        }

    @functools.cached_property
    def key(self) -> str:
        """A hash of the request, by which a later sweep knows that this run is done."""
        return hashlib.sha256(json.dumps(self.request(), sort_keys=True).encode()).hexdigest()[:16]

    @property
    def key_without_imports(self) -> str:
        """The key of a file that does not record the planner's imports."""
        return dataclasses.replace(self, choice=dataclasses.replace(self.choice, imports={})).key

    @property
    def memory_label(self) -> str:
        """The memory size as tables show it."""
        if isinstance(self.memory, tuple):
            return "x".join(map(str, self.memory))
        return "auto" if self.memory is None else str(self.memory)

    def __str__(self) -> str:
        return (
            f"{self.model_name}, horizon {self.horizon}, memory {self.memory_label}, "
            f"{self.choice.name}, seed {self.seed}"
        )


@dataclasses.dataclass(frozen=True)
class Suite:
    """The runs of a sweep, and their models by name."""

    name: str
    models: Mapping[str, Models]
    runs: tuple[Run, ...]

    def with_time_limit(self, seconds: float | None) -> "Suite":
        """The same suite with another time limit for every run."""
        runs = tuple(dataclasses.replace(run, time_limit=seconds) for run in self.runs)
        return dataclasses.replace(self, runs=runs)

    def select(
        self,
        models: Sequence[str] = (),
        planners: Sequence[str] = (),
        shard: tuple[int, int] = (0, 1),
    ) -> list[Run]:
        """The distinct runs of the named models and planners (all, if none is named) in a shard."""
        _require_among(models, self.models, "model")
        _require_among(planners, (run.choice.name for run in self.runs), "planner")
        distinct: dict[str, Run] = {}
        for run in self.runs:
            has_model = not models or run.model_name in models
            has_planner = not planners or run.choice.name in planners
            if has_model and has_planner:
                distinct.setdefault(run.key, run)
        index, count = shard
        return list(distinct.values())[index::count]


def _require_among(wanted: Sequence[str], names: Iterable[str], what: str) -> None:
    known = list(dict.fromkeys(names))
    for name in wanted:
        if name not in known:
            hint = suggestion(name, known) or f"; it has {', '.join(map(repr, known))}"
            raise InputError(f"the suite has no {what} named {name!r}{hint}")
