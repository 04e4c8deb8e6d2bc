# The settings of the site, which `python -m zensical build` writes to site/.
site_name: concord_torch
site_description: Sparse partial-correlation graphs for PyTorch, by CONCORD

exclude_docs: "*.py*"  # the site's own extensions, in docs/reference/
watch: [README.md, concord_torch, examples]
use_directory_urls: false

nav:
  - Overview: index.md
  - examples.md
  - Guide:
      - fitting.md
      - inference.md
      - comparing.md
      - graphs.md
      - reading-a-graph.md
      - choosing-lam.md
      - training.md
      - activations.md
      - command.md
      - tables.md
      - scale.md
      - methods.md
      - gpu.md
      - "*.md"  # any page that is not listed
  - Project:
      - glossary.md
      - benchmarks.md
      - development.md

theme:
  font: false  # the default fonts would come from another host
  features:
    - content.code.copy
    - navigation.expand
    - navigation.footer
    - navigation.indexes
    - navigation.sections
extra_css: [reference/site.css]

markdown_extensions:
  - admonition
  - docs.reference.repository_links:RepositoryLinks
  - pymdownx.highlight
  - pymdownx.snippets: {check_paths: true}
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
