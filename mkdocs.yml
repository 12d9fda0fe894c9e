# `make manual` builds this into site/. scripts/manual.py adds the pages that lie outside docs/.
site_name: feeder3ph
strict: true
use_directory_urls: false
hooks: [scripts/manual.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: mkdocs
  highlightjs: false
  navigation_depth: 3
markdown_extensions:
  - tables
  - toc
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            preload_modules: [partition]
            docstring_style: null
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Home: index.md
  - Start: [getting-started.md, tutorial.md]
  - Jobs: [study.md, controls.md, day.md, sweeps.md, market.md, estimation.md, general.md, mpi.md]
  - Reference: [commands.md, results.md, feeders.md, bundled.md, api.md, limits.md, glossary.md]
  - Background: [mathematics.md, comparison.md, papers.md, benchmarks.md, architecture.md]
