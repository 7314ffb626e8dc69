"""Print the declared minimum of each dependency that users install, as a pin."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
extras = [each for name in ("bayes", "cluster", "formats") for each in project["optional-dependencies"][name]]
print(*(each.replace(">=", "==") for each in project["dependencies"] + extras), sep="\n")
