site_name: pandapower-scopf
strict: true
use_directory_urls: false # so that the built site opens from a folder
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # shows the defaults' values
            separate_signature: true
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            inherited_members: true
            merge_init_into_class: false
            filters: ["!^_", "!^(changes|one_circuit|touched|unsupplied_load_mw|to_mw|by_mw|by_percent|before_outage)$"] # bare defaults
            heading_level: 3
hooks: [docs/scripts/notebook_pages.py]
exclude_docs: /scripts/
nav:
  - index.md
  - getting_started.md
  - installation.md
  - Secure a dispatch: [shell.md, cases.md, results.md, levers.md, switching.md, plotting.md]
  - Plan a grid or a day: [planning.md, reinforcement.md, schedules.md, scenarios.md, running.md, equivalents.md]
  - Tutorials: [] # filled by the hook
  - Judge an answer: [limitations.md, method.md, performance.md]
  - Reference: [options.md, columns.md, reference.md, files.md, psse.md, contingency_files.md, profile_files.md, solvers.md]
  - developers.md
