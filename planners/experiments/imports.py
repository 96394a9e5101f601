"""Which of the user's own modules a module imports, found by reading them and running none."""

import ast
import contextlib
import importlib.util
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

OURS = ("decpomdp_envs", "planners", "__main__")
_IMPORTERS = ("import_module", "__import__")


def imported_files(module: str) -> dict[str, Path]:
    """By name, the user's modules that `module` imports, directly or not, and in functions too.

    What is in `sys.modules` would not do: it lacks late imports, and has those of other planners.
    """
    files = {}
    names = list(_with_packages(module))
    for name in names:  # the list grows meanwhile
        spec = _find(name)
        if spec is None or not spec.has_location:
            continue
        file = Path(spec.origin or "")
        if file.is_file() and not _is_library(file):
            files[name] = file
            for imported in _imports(file, spec.parent or ""):
                names += [found for found in _with_packages(imported) if found not in names]
    return {name: files[name] for name in sorted(files) if name != module}


def is_installed(file: Path) -> bool:
    """Whether a file belongs to this Python or to its environment."""
    homes = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    return any(file.is_relative_to(home) for home in homes)


def _is_library(file: Path) -> bool:
    return is_installed(file) or not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _with_packages(name: str) -> Iterator[str]:
    """A module's packages and then the module: "a.b" gives "a" and "a.b"."""
    steps = name.split(".")
    return (".".join(steps[: count + 1]) for count in range(len(steps)))


def _find(name: str) -> ModuleSpec | None:
    package, _, last = name.rpartition(".")
    if not package:
        with contextlib.suppress(ImportError, ValueError):
            return None if name in OURS else importlib.util.find_spec(name)
        return None
    # `find_spec` would import the package.
    parent = _find(package)
    folders = None if parent is None else parent.submodule_search_locations
    spec = PathFinder.find_spec(last, list(folders or ()))
    if spec is not None:
        spec.name = name
    return spec


def _imports(file: Path, package: str) -> Iterator[str]:
    """The names that may be modules in a file's imports."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # a compiled module, or one that its runs will fail on
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module=module, names=aliases, level=level):
                with contextlib.suppress(ImportError):
                    base = importlib.util.resolve_name("." * level + (module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in aliases)
            case ast.Call(
                func=ast.Name(id=called) | ast.Attribute(attr=called),
                args=[ast.Constant(value=str(name)), *_],
            ) if called in _IMPORTERS:
                with contextlib.suppress(ImportError):
                    yield importlib.util.resolve_name(name, package)
