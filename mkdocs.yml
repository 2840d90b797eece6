site_name: torchfilter
strict: true
theme: readthedocs
nav:
  - Begin: [index.md, choosing.md, tasks.md, migrating.md]
  - Uses: [time-series.md, real-time.md, training.md, recipes.md, manifolds.md, command-line.md, files.md]
  - Reference: [api.md, calls.md, mathematics.md, speed.md, results.md, architecture.md]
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
