site_name: mltisys
theme:
  name: material
  font: false
nav:
  - Tutorial: index.md
  - Building a model: models.md
  - Holding a set point: loops.md
  - Robust design: robust.md
  - Layout and labels: layout.md
  - Methods and scale: methods.md
  - Very large grids: grids.md
  - Plants that decouple: decoupling.md
  - From python-control: python-control.md
  - The paper: paper.md
  - Benchmarks: benchmarks.md
  - Files: files.md
  - Architecture: architecture.md
  - Reference: reference.md
  - Reference, linalg: reference-linalg.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            show_bases: false
            show_source: false
            show_root_toc_entry: false
