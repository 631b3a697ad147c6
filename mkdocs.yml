site_name: hdg-ocp
theme:
  name: readthedocs
  highlightjs: false # It would load scripts from elsewhere.
use_directory_urls: false
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/
nav:
  - Overview: index.md
  - Starting: [installing.md, tutorial.md, gallery.md]
  - Using:
      - problems.md
      - controls.md
      - models.md
      - time.md
      - measurements.md
      - fitting.md
      - meshes.md
      - results.md
      - accuracy.md
      - case-files.md
      - solvers.md
      - reference.md
  - Inside: [method.md, extending.md, verification.md, performance.md, architecture.md]
