"""Installs what the tests need and this Python lacks. What is there, and above all its JAX, stays as it is."""

import importlib.metadata
import pathlib
import re
import subprocess
import sys
import tomllib


def missing(project, requirements):
    for requirement in requirements:
        name, extra = re.match(r"([\w-]+)(?:\[(\w+)\])?", requirement).groups()
        if name == project["name"]:
            yield from missing(project, project["optional-dependencies"][extra])
        elif not any(importlib.metadata.distributions(name=name)):
            yield requirement


if __name__ == "__main__":
    project = tomllib.loads((pathlib.Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    if wanted := list(missing(project, [*project["dependencies"], f"{project['name']}[test]"])):
        kept = [f"{name}=={importlib.metadata.version(name)}" for name in ("jax", "jaxlib")]
        sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *kept, *wanted]))
