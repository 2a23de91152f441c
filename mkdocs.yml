site_name: hola
theme: readthedocs
site_dir: build/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            docstring_options: {warnings: false}
            extensions: ["docs/hooks.py:Fenced"]
nav:
  - index.md
  - Start: [install.md, lesson-spreadsheet.md, lesson-formula.md, lesson-model.md, lesson-mixed.md]
  - Guides:
      - meta-analysis.md
      - grouped.md
      - regression.md
      - screens.md
      - choosing-a-method.md
      - writing-a-model.md
      - latent-effects.md
      - failing-likelihoods.md
      - new-statistics.md
      - batches.md
      - pure.md
      - gallery.md
      - coming-from-r.md
      - upgrading.md
  - Explanation: [why-rstar.md, mathematics.md, architecture.md]
  - Reference: [interface.md, families.md, models.md, files.md, statuses.md, reference.md]
  - Evidence: [simulations.md, benchmarks.md, agreement-with-r.md, papers.md]
