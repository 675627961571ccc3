site_name: randqlp
nav:
  - Which call for which job: index.md
  - Speeding up a whole program: accelerate.md
  - Tutorial: tutorial.md
  - Regression: regression.md
  - Accuracy: accuracy.md
  - Sparse matrices: sparse.md
  - Performance: performance.md
  - Files and the command line: files.md
  - GPU arrays and Dask: gpu-and-dask.md
  - The paper: paper.md
  - Architecture: architecture.md
  - API reference: api.md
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
            docstring_style: numpy
            heading_level: 2
            members_order: source
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
