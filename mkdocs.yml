site_name: jaxtaylor
theme:
  name: material
  font: false
nav:
  - index.md
  - Using it:
      - solving.md
      - switches.md
      - derivatives.md
      - fitting.md
      - studies.md
      - uncertainty.md
      - stops-events-daes.md
      - steady-states.md
      - sbml.md
      - petab.md
      - command.md
      - scale.md
      - failures.md
      - coming-from.md
      - choosing-a-method.md
  - How it works:
      - methods.md
      - step-control.md
      - reproduction.md
      - architecture.md
  - benchmarks.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            show_if_no_docstring: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
hooks:
  - docs/mathml_hook.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
