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
  - For analysts: [meta-analysis.md, files.md, grouped.md, choosing-a-method.md, statuses.md, coming-from-r.md]
  - For modellers: [writing-a-model.md, families.md, latent-effects.md, models.md, gallery.md, batches.md, pure.md, interface.md, reference.md]
  - Evidence: [mathematics.md, simulations.md, papers.md, benchmarks.md]
  - upgrading.md
  - architecture.md
