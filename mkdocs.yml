site_name: jaxpd
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            docstring_options:
              # The constructors are generated from the fields, where griffe does not see them.
              warn_unknown_params: false
              warn_missing_types: false
            extensions: [.ci/signatures.py]
            show_source: false
            show_bases: false
            merge_init_into_class: true
validation:
  anchors: warn
  omitted_files: warn
extra_css: [tables.css]
nav:
  - Getting started: index.md
  - Models:
      - modelling.md
      - gallery.md
      - catalogue.md
      - extending.md
  - Solving:
      - solve.md
      - statuses.md
      - sweeps.md
      - sparse.md
      - derivatives.md
      - training.md
      - devices.md
  - Other ways in:
      - scikit-learn.md
      - cvxpy.md
      - plots.md
      - from-other-tools.md
  - Background:
      - method.md
      - stopping.md
      - paper.md
      - benchmarks.md
      - architecture.md
      - glossary.md
  - api.md
