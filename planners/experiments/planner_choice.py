"""Checking a suite's planner without running it, and finding the user's files that it needs."""

import contextlib
import hashlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from decpomdp_envs import InputError, load
from planners.experiments.imports import OURS, imported_files, is_installed
from planners.experiments.suite import PlannerChoice
from planners.runtime.objective import Objective
from planners.runtime.shape import Shape
from planners.runtime.task import Task
from planners.solving.registry import BUILT_IN, resolve_planner


def choose_planner(
    name: str, planner: str, options: Mapping[str, Any], folder: Path
) -> PlannerChoice:
    """Load a planner. A user's module is looked for in `folder` as well as in the usual places."""
    if planner in BUILT_IN:
        return PlannerChoice(name, planner, options)
    try:
        with _importing_from(folder):
            resolve_planner(planner)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"importing the planner {planner!r} raised {error!r}; mend its module"
        ) from error
    module = planner.rpartition(":")[0]
    file = getattr(sys.modules[module], "__file__", None)
    if file is None or is_installed(Path(file)):
        return PlannerChoice(name, planner, options)
    homes = [folder.resolve(), Path.cwd().resolve()]
    with _importing_from(folder), _importing_from(Path.cwd()):
        imported = imported_files(module)
    return PlannerChoice(
        name,
        planner,
        options,
        code_digest=_digest(Path(file)),
        sources=_user_sources(homes),
        folders=tuple(map(str, homes)),
        imports={module: _digest(path) for module, path in imported.items()},
        imports_edited=max((path.stat().st_mtime for path in imported.values()), default=0.0),
    )


def require_runnable(
    choice: PlannerChoice, horizon: int | float, shares: bool, objective: Objective
) -> None:
    """Raise what the planner would say of its options, the horizon, sharing or the objective."""
    task = Task(
        given_model=load("dectiger", discount=0.5),  # any model serves
        horizon=horizon,
        options=choice.options,
        shape=Shape(shared=((0, 1),) if shares else ()),
        objective=objective,
    )
    resolve_planner(choice.planner).checked(task)


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    entry = str(folder.resolve())
    sys.path.append(entry)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        del sys.path[-1 - sys.path[::-1].index(entry)]


def _user_sources(homes: Sequence[Path]) -> dict[str, bytes]:
    """The files of the imported modules and packages that lie directly in `homes`."""
    sources = {}
    for name, module in list(sys.modules.items()):
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if "." in name or name in OURS or spec is None:
            continue
        for place in spec.submodule_search_locations or [spec.origin or ""]:
            path = Path(place).absolute()
            if path.stem == name and path.parent.resolve() in homes:
                for file in path.rglob("*.py") if path.is_dir() else [path]:
                    if file.suffix == ".py" and file.is_file():
                        sources[file.relative_to(path.parent).as_posix()] = file.read_bytes()
    return sources


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
