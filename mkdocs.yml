site_name: recurx
site_description: Recurrent-event analysis at the scale of national registries
strict: true
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Get started:
      - A worked trial: worked-trial.md
      - A worked registry: worked-registry.md
      - Which model?: index.md
  - How-to guides:
      - Reading files: files.md
      - Preparing data: data.md
      - From an extract to a cohort: cohorts.md
      - Describing a cohort: describing.md
      - Formulas: formulas.md
      - Results: results.md
      - Effects to report: effects.md
      - When subjects die: when-subjects-die.md
      - Model checks: model-checks.md
      - Risk prediction: prediction.md
      - Plots: plots.md
      - Saving results: saving.md
      - Sample size: sample-size.md
      - Simulation: simulation.md
      - Large data: large-data.md
      - Coming from R, SAS or Stata: from-r.md
      - Coming from lifelines: lifelines.md
      - As a backend: backend.md
  - Models:
      - Mean function: mean-function.md
      - Proportional rates: proportional-rates.md
      - Count regression: count-regression.md
      - Additive rates: additive-rates.md
      - Effects that change with time: time-varying.md
      - Covariates seen at visits: visits.md
      - Marginal means: marginal-means.md
      - Proportional hazards: proportional-hazards.md
      - Frailty: frailty.md
      - Joint frailty: joint-frailty.md
      - Win ratio: win-ratio.md
      - Gap-time AFT: gap-time-aft.md
      - Rate ratio: rate-ratio.md
      - Joint dynamic model: joint-dynamic.md
      - Omitted covariates: omitted-covariate.md
  - Reference:
      - API: api.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - Benchmarks by model: benchmarks-models.md
      - Benchmarks of the limits: benchmarks-limits.md
      - Validation: validation.md
      - Platforms: platforms.md
      - Architecture: architecture.md
      - Development: development.md
markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
hooks: [scripts/api_page.py]
plugins:
  - search
  - autorefs:
      link_titles: false  # they would show the private module that defines a class
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [scripts/api_page.py]
            docstring_style: auto
            docstring_options:  # a model documents the shared options that it reads in its own way
              per_style_options:
                google:
                  warn_unknown_params: false
                  warn_missing_types: false
                  returns_multiple_items: false
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
