site_name: prosknn
site_dir: build/site
use_directory_urls: false  # so that the site opens from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: [save]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Guides:
      - guides/satellite.md
      - guides/images.md
      - guides/queue.md
  - Using prosknn:
      - classifier.md
      - bound.md
      - evaluate.md
      - curating.md
      - files.md
      - rasters.md
      - series.md
      - search.md
      - service.md
      - operations.md
      - gpu.md
  - Reference:
      - reference/classifier.md
      - reference/search.md
      - reference/jobs.md
      - reference/errors.md
  - Inside:
      - performance.md
      - paper.md
      - design.md
      - development.md
