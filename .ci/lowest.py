"""Print pip constraints that pin each of the package's dependencies to its declared minimum."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["tables"]:
    name, version = requirement.split(">=")
    print(f"{name}=={version}")
