site_name: mltisys
theme:
  name: material
  font: false
nav:
  - A first design: index.md
  - Build a model:
      - On a grid: models.md
      - A solid part: solids.md
      - Finite elements: finite-elements.md
      - With constraints: constraints.md
      - A flat matrix or a MATLAB file: matrices.md
      - From a camera's log: measurements.md
  - Design and check:
      - Holding a set point: set-point.md
      - A sampled, saturated loop: loops.md
      - Arrays and cameras: arrays.md
      - A recipe under limits: recipes.md
      - Networks of vehicles: vehicles.md
      - Vibration: vibration.md
      - A structure on a mesh: structures.md
      - A small controller: reduction.md
      - Margins, zeros and poles: margins.md
      - Robust design: robust.md
      - Very large grids: grids.md
      - Plots: plots.md
  - Look up:
      - What scales: scale.md
      - Layout and labels: layout.md
      - From python-control: python-control.md
      - Files: files.md
      - Numerical methods: methods.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
      - Architecture: architecture.md
      - Reference: reference.md
      - Reference, linalg: reference-linalg.md
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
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
