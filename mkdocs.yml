site_name: jaxjd
theme: readthedocs
nav:
  - index.md
  - models.md
  - own-model.md
  - contracts.md
  - methods.md
  - accuracy.md
  - quotes.md
  - calibration.md
  - estimation.md
  - scenarios.md
  - command-line.md
  - performance.md
  - reference.md
  - development.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
