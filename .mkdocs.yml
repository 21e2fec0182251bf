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
  highlightjs: false  # it would load from the network
extra_css: [code.css, style.css]
hooks: [docs/tools/site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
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
            extensions: [docs/tools/docstrings.py]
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
      - The ideas: ideas.md
      - A whole design: motor.md
      - Which design to choose: choosing.md
      - Coming from MATLAB: matlab.md
  - Labs:
      - About the labs: labs.md
      - 1. Three norms: lab1_three_norms.md
      - 2. A budget: lab2_budget.md
      - 3. Robustness: lab3_robustness.md
      - 4. A fixed order: lab4_fixed_order.md
      - 5. A supply chain: lab5_supply_chain.md
      - 6. Hard and soft: lab6_hard_and_soft.md
      - 7. PID against the limit: lab7_pid.md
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
  - For contributors:
      - Map of the code: methods/code-map.md
      - The splitting method: methods/splitting.md
      - Finite programs: methods/finite.md
      - The other searches: methods/searches.md
      - Measuring a loop: methods/measuring.md
      - The file format: methods/file-format.md
