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
  - Guides:
      - index.md
      - modelling.md
      - sweeps.md
      - training.md
      - layers.md
      - gallery.md
      - sparse.md
      - extending.md
  - Reference:
      - catalogue.md
      - solve.md
      - statuses.md
      - stopping.md
      - derivatives.md
      - devices.md
      - scikit-learn.md
      - cvxpy.md
      - plots.md
      - api.md
  - Appendices:
      - from-other-tools.md
      - plan.md
      - method.md
      - paper.md
      - benchmarks.md
      - architecture.md
      - contributing.md
      - glossary.md
