site_name: badag_jax
# The site can then be opened from a folder, without a server.
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/hooks.py]
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            members: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_attribute_values: false

nav:
  - Home: index.md
  - Start here:
      - start.md
      - optax.md
      - sweeps.md
      - colab.md
  - Solving a problem:
      - choosing.md
      - problems.md
      - penalties.md
      - factors.md
      - stopping.md
  - Going further:
      - recipes.md
      - derivatives.md
      - estimators.md
      - compilation.md
      - scaling.md
  - Reference:
      - reference/solving.md
      - reference/methods.md
      - reference/problems.md
      - reference/optax.md
      - reference/penalties.md
      - reference/estimators.md
      - reference/experiments.md
      - reference/theory.md
  - Background:
      - method.md
      - performance.md
      - paper.md
      - experiments.md
  - Maintenance:
      - upgrading.md
      - checkpoint-format.md
      - development.md
