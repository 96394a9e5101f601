"""The run file: versioned JSON with all that one run asked for and found."""

import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from decpomdp_envs import InputError, __version__
from decpomdp_envs.files import require_writable, write_text
from planners.experiments.suite import Run

FORMAT = "decpomdp-run"
VERSION = 1
_NEEDED = {"done": {"value", "seconds", "controller", "improvements"}, "failed": {"error"}}
_Improvement = Annotated[list[float], pydantic.Field(min_length=2, max_length=2)]  # seconds, value


class RunOutcome(pydantic.BaseModel, strict=True, frozen=True):
    """What tables need of a run file. A failed run has an `error` and no figures."""

    status: Literal["done", "failed"]
    package_version: str
    error: str | None = None
    value: float = math.nan
    stderr: float | None = 0.0  # None on an estimated model, where it is unknown
    estimated: bool = False
    extrapolated: bool = False
    markov: bool = True
    metrics: dict[str, float | None] = {}
    metric_stderr: dict[str, float | None] = {}
    values: Sequence[float] = ()  # this and the next three, for a list of models
    stderr_by_model: Sequence[float | None] = ()
    metrics_by_model: Sequence[dict[str, float | None]] = ()
    metric_stderr_by_model: Sequence[dict[str, float | None]] = ()
    prices: dict[str, float | None] = {}
    still_gaining: bool = pydantic.Field(
        False, validation_alias=pydantic.AliasPath("settings", "still_gaining")
    )
    seconds: float = math.nan
    stopped: str | None = None
    controller_memory: Sequence[int] = ()
    peak_memory_bytes: int | None = None
    allocated_bytes: int | None = None
    improvements: Sequence[_Improvement] = ()

    @property
    def done(self) -> bool:
        """Whether the run gave a controller."""
        return self.status == "done"


def caveats(outcomes: Sequence[RunOutcome], stderr: float | None) -> str:
    """What must be said beside the value of these runs. It is empty if that is exact."""
    said = []
    if any(outcome.estimated for outcome in outcomes):
        error = "unknown" if stderr is None else f"{stderr:.2g}"
        said += ["estimate", f"standard error {error}"]
    if any(outcome.extrapolated for outcome in outcomes):
        said.append("extrapolated")
    if not all(outcome.markov for outcome in outcomes):
        said.append("the model's key is not Markov")
    return ", ".join(said)


def run_text(run: Run, fields: dict[str, Any], controller: str = "null") -> str:
    """The text of a run file. `controller` is the text of a controller file."""
    header = {"format": FORMAT, "version": VERSION, "package_version": __version__}
    names = {"model": run.model_name, "planner_name": run.choice.name}
    lines = [
        f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)},\n"
        for key, value in {**header, **names, **run.request(), **fields}.items()
    ]
    indented = controller.strip().replace("\n", "\n  ")
    return f'{{\n{"".join(lines)}  "controller": {indented}\n}}\n'


def failure_text(run: Run, error: str, traceback: str | None = None) -> str:
    """The text of the file of a run that failed."""
    return run_text(run, {"status": "failed", "error": error, "traceback": traceback})


def read_outcome(path: Path) -> RunOutcome | None:
    """What a run file holds, or None if it is damaged."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; mend or remove it") from error
    except (ValueError, RecursionError):
        return None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        return None
    if document.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and this release reads "
            f"version {VERSION}; upgrade decpomdp-envs, or choose another --out"
        )
    try:
        outcome = RunOutcome.model_validate(document)
    except pydantic.ValidationError:
        return None
    is_whole = all(document.get(key) is not None for key in _NEEDED[outcome.status])
    return outcome if is_whole else None


def make_folder(path: Path) -> None:
    """Make a folder for results if there is none, and refuse one that cannot be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {path}: {error.strerror}; choose another --out"
        ) from error
    require_writable(path / "results")


class RunFolder:
    """The run files of a sweep. A file's name ends in its run's key, and the rest is for people."""

    def __init__(self, path: Path) -> None:
        self.path = path
        make_folder(path)
        self._files: dict[str, Path] = {}

    def outcomes(self, runs: Iterable[Run], notify: Callable[[str], None]) -> dict[str, RunOutcome]:
        """The outcomes of those `runs` that have a file, by key."""
        self._files = {file.stem.rpartition("-")[2]: file for file in self.path.glob("*.json")}
        found = {}
        for key, run in {run.key: run for run in runs}.items():
            if (file := self._file_of(run)) is None:
                continue
            outcome = read_outcome(file)
            if outcome is None:
                notify(f"Note: {file} is damaged, so its run counts as not done.")
            else:
                found[key] = outcome
        return found

    def write(self, run: Run, text: str) -> RunOutcome:
        """Write a run's file, atomically, and return what it holds."""
        path = self._files.setdefault(run.key, self.path / _file_name(run))
        write_text(path, text)
        outcome = read_outcome(path)
        assert outcome is not None
        return outcome

    def _file_of(self, run: Run) -> Path | None:
        """A file that does not record the planner's imports holds until one of them is edited."""
        if run.key in self._files or not run.choice.imports:
            return self._files.get(run.key)
        file = self._files.get(run.key_without_imports)
        return file if file and file.stat().st_mtime >= run.choice.imports_edited else None


def _file_name(run: Run) -> str:
    parts = (run.model_name, f"h{run.horizon}", f"m{run.memory_label}", run.choice.name)
    slugs = (re.sub("[^a-z0-9]+", "-", part.lower())[:40].strip("-") for part in parts)
    return "-".join([*filter(None, slugs), f"s{run.seed}"[:24], run.key]) + ".json"
