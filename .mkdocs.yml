# Build with: mkdocs build --strict -f .mkdocs.yml
site_name: robustl1
site_description: Certified peak-to-peak controller design on python-control
site_dir: .site
# Pages link to files, so the built site also opens without a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  navigation_depth: 2
  hljs_languages: [matlab]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/choices.py]
            filters: ["!^_", "^__call__$"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Getting started: getting-started.md
      - Which design to choose: choosing.md
      - Coming from MATLAB: matlab.md
      - Labs: labs.md
  - Concepts:
      - Plants: plants.md
      - Physical models: models.md
      - Specifications: specifications.md
      - Margins: margins.md
      - Between samples: sampling.md
      - Certificates: certificates.md
  - Designs:
      - L1Design: l1.md
      - StructuredDesign: structured.md
      - FlexibleL1: flexible.md
      - RobustL1BB: robust.md
      - EqualizedDesign: equalized.md
      - PurifiedOutputLaw: purified.md
      - HardSoftRandomized: hard-soft.md
      - H-infinity and H2: hinf.md
  - Tools:
      - Norms: analysis.md
      - Smaller controllers: reduction.md
      - MAT-files: files.md
      - C code: export.md
      - From MATLAB or a shell: command-line.md
  - Reference:
      - What is public: reference.md
      - Limits and threads: limits.md
      - Designs: reference/designs.md
      - Results: reference/results.md
      - Plants and specifications: reference/problems.md
      - Physical models: reference/models.md
      - Analysis: reference/analysis.md
      - Files and errors: reference/files.md
      - Example plants: reference/examples.md
      - robustl1.matlab: reference/matlab.md
  - Evidence:
      - Published values: published.md
      - Benchmarks: benchmarks.md
      - Map of the code: code-map.md
