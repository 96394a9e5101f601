"""Print pip constraints that pin the core's and the plots' dependencies to their minimums."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["plots"]):
    print(requirement.replace(">=", "=="))
