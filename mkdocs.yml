site_name: gmjax
site_description: Bayesian filtering with Gaussian mixtures, in JAX
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.superfences
nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - choosing.md
      - conventions.md
  - Using it:
      - models.md
      - manifolds.md
      - running.md
      - live.md
      - smoothing.md
      - counts.md
      - tracking.md
      - learning.md
      - studies.md
      - recipes.md
  - Methods:
      - gaussian-sums.md
      - particles.md
      - approximation.md
  - Developing:
      - extending.md
      - architecture.md
  - Reference:
      - reference.md
      - benchmarks.md
