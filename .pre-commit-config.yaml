# pip install ".[test,dev]" && pre-commit install
# The hooks use the active environment, as CI does: mypy needs the dependencies' types.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy src
        language: system
        files: ^(src/|pyproject\.toml)
        pass_filenames: false
