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
      - recipes/book.md
      - recipes/theta.md
      - recipes/correlation.md
      - recipes/local-volatility.md
      - recipes/sobol.md
      - recipes/snowball.md
      - recipes/continuous-barrier.md
      - recipes/credit-basket.md
      - recipes/heston.md
      - recipes/bermudan.md
      - recipes/jump-intensity.md
      - recipes/rare-event.md
      - recipes/value-at-risk.md
      - recipes/calibration.md
      - recipes/delta-labels.md
      - recipes/reliability.md
      - recipes/inventory.md
      - recipes/queue.md
      - recipes/epidemic.md
  - Guides:
      - pricers.md
      - choosing.md
      - expectation: expectation.md
      - laws.md
      - reports.md
      - pitfalls.md
      - devices.md
  - Benchmarks:
      - Summary: benchmarks.md
      - benchmarks/pricers.md
      - benchmarks/line.md
      - benchmarks/contracts.md
      - benchmarks/many-comparisons.md
      - benchmarks/speed.md
      - benchmarks/reports.md
      - benchmarks/estimators.md
  - Reference:
      - api.md
      - method.md
      - contributing.md
      - internals.md
