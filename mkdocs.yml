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
nav:
  - index.md
  - installation.md
  - Secure a dispatch: [shell.md, options.md, columns.md, results.md, levers.md, switching.md]
  - Plan a grid or a day: [planning.md, reinforcement.md, schedules.md, scenarios.md, running.md, equivalents.md]
  - Read your files: [files.md, psse.md, contingency_files.md, profile_files.md]
  - Hand on results: [plotting.md]
  - Judge an answer: [limitations.md, method.md, performance.md]
  - Look up and extend: [reference.md, developers.md]
