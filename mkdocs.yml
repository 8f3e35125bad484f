site_name: pyomo-nn
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Choosing a formulation: choosing.md
  - The transformations: transformations.md
  - Networks in a model: networks.md
  - Loading networks: layers.md
  - Trees and linear models: trees.md
  - Solvers: solvers.md
  - Verifying: verify.md
  - Comparing: compare.md
  - Teaching: teaching.md
  - Plots: plots.md
  - Coming from OMLT: omlt.md
  - Performance: performance.md
  - The mathematics: mathematics.md
  - API: api.md
  - Architecture: architecture.md
