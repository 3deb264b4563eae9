site_name: sps-jax
site_description: Sign-Perturbed Sums in JAX
strict: true
use_directory_urls: false  # So that the pages open as files. Only search needs a server.
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/*.py
  __pycache__/
not_in_nav: /source/
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, sps_jax]

nav:
  - Home: index.md
  - tutorial.md
  - Simulating:
      - simulation.md
      - studies.md
      - planning.md
  - Fitting:
      - data.md
      - models.md
      - streams.md
  - Method and proofs:
      - method.md
      - bounds.md
      - evidence.md
  - Reference:
      - api.md
      - command-line.md
      - performance.md
      - changelog.md
  - Development:
      - contributing.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # No request leaves the site.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true, inline_syntax: [], block_syntax: [dollar]}
  - pymdownx.betterem: {smart_enable: all}  # The star of θ* opens no emphasis.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that code hosts make.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [docs/site/docstrings.py]
            merge_init_into_class: true
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_labels: false
            show_bases: false
