"""Print a pin for the lowest version of each dependency that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

for requirement in tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]["dependencies"]:
    name, version = re.match(r"([\w.-]+)>=([^,]+)", requirement).groups()
    print(f"{name}=={version}")
