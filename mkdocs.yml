# The settings of the site, which `zensical build` writes to site/.
site_name: concord_torch
site_description: Sparse partial-correlation graphs for PyTorch, by CONCORD

# The site mirrors the repository, so the README is its front page and relative links work in both.
docs_dir: .
exclude_docs: |
  *
  !/README.md
  !/docs/**
  /docs/**/*.py*
  !/examples/*.md
  !/examples/*.py
  !/reference/**
use_directory_urls: false

nav:
  - Overview: README.md
  - Examples: examples/README.md
  - Guide:
      - docs/fitting.md
      - docs/inference.md
      - docs/graphs.md
      - docs/choosing-lam.md
      - docs/training.md
      - docs/command.md
      - docs/tables.md
      - docs/scale.md
      - docs/methods.md
      - docs/gpu.md
      - docs/*.md  # any page that is not listed
  - Project:
      - docs/glossary.md
      - docs/benchmarks.md
      - docs/development.md

theme:
  font: false  # the default fonts would come from another host
  features:
    - content.code.copy
    - navigation.expand
    - navigation.footer
    - navigation.indexes
    - navigation.sections
extra_css: [docs/reference/site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - literate-nav  # expands the wildcard in nav
  # Makes a page in reference/ for each public module, with all the names in its __all__.
  - api-autonav:
      modules: [concord_torch]
      nav_section_title: API reference
      nav_item_prefix: ""
      show_full_namespace: true
      on_implicit_namespace_package: skip
      module_options:
        # The classes of these modules are results, whose constructors are private.
        concord_torch(\.datasets|\.plot)?$: {merge_init_into_class: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_style: google
            extensions: [docs/reference/doctests.py]
            filters: public
            inherited_members: true
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_object_full_path: true
            show_overloads: false
            show_root_members_full_path: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_toc: true
            signature_crossrefs: true
            summary: {classes: true, functions: true}
