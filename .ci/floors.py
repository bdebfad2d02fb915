"""Print the oldest allowed version of each dependency that users can meet."""

import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = (project["optional-dependencies"][name] for name in ("jax", "plots", "files", "dask"))
for group in (project["dependencies"], *extras):
    print(*(requirement.replace(">=", "==") for requirement in group))
