site_name: nrf
site_description: Nonlinear response functions from real-time simulations
strict: true
use_directory_urls: false # so that site/index.html works from the disk
exclude_docs: tools/
hooks: [docs/tools/front_pages.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.betterem: { smart_enable: all }
  - toc: { permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

plugins:
  - search:
      separator: '[\s,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Worked examples:
      - examples/material.md
      - examples/spin-current.md
      - examples/nonlinear-hall.md
      - examples/magnet.md
      - examples/antiferromagnet.md
      - examples/molecule.md
      - examples/superconductor.md
      - examples/dirty-superconductor.md
      - examples/leggett.md
      - examples/own-code.md
  - Method:
      - method.md
      - conventions.md
      - errors.md
      - accuracy.md
      - paper.md
  - Reference:
      - Use: [spec.md, keys.md, commands.md, scans.md, python.md, api.md, clusters.md, performance.md, limits.md]
      - Systems:
          [materials.md, formula.md, many-body.md, chains.md, classical.md, mean-field.md, molecules.md, levels.md, ode.md, own-solver.md]
      - Pulses: [pulses.md, spectra.md]
      - Development: [extending.md, architecture.md, CONTRIBUTING.md, CHANGELOG.md]
