site_name: stochad-jax
site_dir: build/site
theme: readthedocs
strict: true
hooks: [docs/site_hooks.py]
exclude_docs: |
  /*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: index.md
  - getting-started.md
  - Recipes:
      - All recipes: recipes/README.md
      - recipes/worst-of.md
      - recipes/target-forward.md
      - recipes/rates-note.md
      - recipes/continuous-barrier.md
      - recipes/bermudan.md
      - recipes/heston.md
      - recipes/local-volatility.md
      - recipes/jump-intensity.md
      - recipes/credit-basket.md
      - recipes/book.md
      - recipes/ageing.md
      - recipes/cva.md
      - recipes/value-at-risk.md
      - recipes/rare-event.md
      - recipes/calibration.md
      - recipes/delta-labels.md
      - recipes/reliability.md
      - recipes/inventory.md
      - recipes/epidemic.md
  - Guides:
      - pricers.md
      - reports.md
      - choosing.md
      - expectation.md
      - laws.md
      - indicator and the other operators: operators.md
      - devices.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/pricers.md
      - benchmarks/many-comparisons.md
      - benchmarks/line.md
      - benchmarks/speed.md
      - benchmarks/reports.md
      - benchmarks/estimators.md
  - Reference:
      - api.md
      - method.md
      - contributing.md
      - internals.md
