site_name: jaxvam
strict: true
use_directory_urls: false
hooks: [scripts/site_hooks.py]
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here:
      - Home: index.md
      - getting-started.md
      - fairness.md
      - systems.md
      - year.md
      - ratings.md
      - report.md
      - glossary.md
  - Preparing and checking: [district.md, data.md, evidence.md]
  - For a researcher: [models.md, inference.md, ranks.md, solve.md, events.md, r.md, gpvam.md, solvers.md, method.md]
  - Reference: [command.md, api.md, docstrings.md, messages.md, storage.md, containers.md, CHANGELOG.md]
  - Internals: [benchmarks.md, architecture.md]
