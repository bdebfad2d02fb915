site_name: wdeim
site_description: Weighted POD, W-DEIM and batched reduced models
theme:
  name: mkdocs
  highlightjs: false
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            filters: ["!^_"]
            inherited_members: true
            heading_level: 3
nav:
  - Tutorial: index.md
  - Guides:
      - Surrogates: surrogates.md
      - Weights, variants and selectors: choosing.md
      - Models: models.md
      - Recipes: recipes.md
      - Solving: solving.md
      - Compiled models: compiled.md
      - Nonlinear terms: nonlinear-terms.md
      - Finite elements and shocks: hyper-reduction.md
      - Measurements and error analysis: measurements.md
      - Training with JAX: jax.md
      - GPUs: gpu.md
      - Large data: large-data.md
      - Files and the command line: files.md
      - Coming from pyMOR: pymor.md
  - The paper's examples: paper.md
  - Performance: performance.md
  - Reference: reference.md
  - Architecture: architecture.md
