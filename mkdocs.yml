site_name: torchfilter
strict: true
theme: readthedocs
nav:
  - index.md
  - calls.md
  - tasks.md
  - time-series.md
  - real-time.md
  - choosing.md
  - mathematics.md
  - training.md
  - recipes.md
  - manifolds.md
  - command-line.md
  - speed.md
  - results.md
  - migrating.md
  - api.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            filters: ["!^_", "!^extra_repr$"]
