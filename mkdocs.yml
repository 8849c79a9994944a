site_name: jaxew
site_description: Time series whose parameters move, in JAX
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
exclude_docs: |
  *.py
  __pycache__/
nav:
  - index.md
  - coming-from.md
  - choosing.md
  - Using jaxew:
      - data.md
      - fitting.md
      - forecasting.md
      - routine.md
      - panels.md
      - files.md
      - command-line.md
  - Models:
      - families.md
      - model.md
      - score-driven.md
      - risk.md
      - ets.md
      - adjusted.md
      - moving-models.md
  - Going further:
      - new-family.md
      - new-model.md
      - jax.md
      - speed.md
      - cluster.md
  - Reference:
      - api.md
      - file-format.md
      - benchmarks.md
      - architecture.md
      - development.md
