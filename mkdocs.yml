site_name: jaxjd
theme: readthedocs
nav:
  - index.md
  - conventions.md
  - models.md
  - dynamics.md
  - own-model.md
  - contracts.md
  - early-exercise.md
  - notes.md
  - own-contract.md
  - methods.md
  - monte-carlo.md
  - accuracy.md
  - quotes.md
  - calibration.md
  - estimation.md
  - scenarios.md
  - books.md
  - accounts.md
  - command-line.md
  - performance.md
  - reference.md
  - glossary.md
  - bibliography.md
  - tour.md
  - development.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            members_order: alphabetical
            show_bases: false
            show_root_toc_entry: false
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
