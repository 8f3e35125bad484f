site_name: pyomo-nn
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [manual.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: hooks/
hooks:
  - docs/hooks/notebooks.py
  - docs/hooks/mathml.py
watch: [examples, pyomo_nn]
extra:
  run_notebooks: !ENV [RUN_NOTEBOOKS, true]
markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/doctests.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 80
            members_order: source
            docstring_section_style: list
nav:
  - Getting started: index.md
  - Glossary: glossary.md
  - Choosing a formulation: choosing.md
  - The transformations: transformations.md
  - Editing and solving again: editing.md
  - Networks in a model: networks.md
  - Loading networks: layers.md
  - Trees and linear models: trees.md
  - Data and labels: data.md
  - Solvers: solvers.md
  - Troubleshooting: troubleshooting.md
  - Verifying: verify.md
  - Comparing: compare.md
  - Diagnosing a model: diagnose.md
  - Teaching: teaching.md
  - Plots: plots.md
  - Coming from OMLT: omlt.md
  - Performance: performance.md
  - The mathematics: mathematics.md
  - Notebooks:
      - notebooks/1_why_big_m_is_weak.md
      - notebooks/2_maximum_of_three.md
      - notebooks/3_switch_a_gdp_model.md
      - notebooks/4_train_and_verify.md
      - notebooks/5_classic_gdp.md
      - notebooks/6_surrogate_in_a_process.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
