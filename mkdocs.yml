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
  - Using it:
      - choosing.md
      - conventions.md
      - models.md
      - running.md
      - smoothing.md
      - switching.md
      - clutter.md
      - targets.md
      - continuous.md
      - ensembles.md
      - recipes.md
      - plotting.md
      - learning.md
      - tuning.md
      - studies.md
  - Methods:
      - recursive.md
      - agsf.md
      - particles.md
      - lcd.md
      - progressive.md
      - moments.md
      - blob.md
  - extending.md
  - benchmarks.md
  - papers.md
  - architecture.md
  - reference.md
