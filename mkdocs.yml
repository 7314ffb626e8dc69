site_name: jaxcr
site_dir: build/manual
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: alphabetical
            docstring_style: null
            extensions: [.ci/docstrings.py]
nav:
  - index.md
  - Walk-throughs: [engineer.md, accelerated.md, biostatistician.md, researcher.md]
  - Models: [data.md, families.md, models.md, assumptions.md, schemes.md]
  - Inference: [intervals.md, checking.md, decisions.md, studies.md]
  - Interfaces: [embedding.md, command-line.md, api.md]
  - Evidence: [papers.md, coverage.md, speed.md]
  - architecture.md
