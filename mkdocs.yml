# `make docs` builds the manual into site/. It fetches nothing, whether it is being built or read.
site_name: jaxsemi
site_description: Semiparametric estimation in JAX
strict: true

nav:
  - Home: index.md
  - Guide:
      - Getting started:
          - guide/choosing.md
          - guide/trial.md
          - guide/from-r.md
      - Every fit:
          - guide/fit.md
          - guide/formulas.md
          - guide/clusters.md
          - guide/intervals.md
          - guide/surveys.md
          - guide/own-covariance.md
          - guide/joint.md
          - guide/plots.md
          - guide/saving.md
          - guide/speed.md
      - Regression and treatment effects:
          - guide/glm.md
          - guide/standardisation.md
          - guide/weights.md
          - guide/two-phase.md
          - guide/augmentation.md
          - guide/cross-fitting.md
      - Time to an event:
          - guide/curves.md
          - guide/survival.md
          - guide/cox-predictions.md
          - guide/cox-checks.md
          - guide/competing-risks.md
          - guide/missing-cause.md
          - guide/yang-prentice.md
          - guide/mixture.md
          - guide/mixture-regression.md
      - Noisy and unseen covariates:
          - guide/measurement-error.md
          - guide/error-size.md
          - guide/conditional-score.md
          - guide/cox-noisy.md
          - guide/instrument.md
          - guide/capture-recapture.md
          - guide/latent.md
          - guide/latent-laws.md
          - guide/latent-panel.md
          - guide/latent-incomplete.md
      - Your own estimator:
          - guide/jax.md
          - guide/engine.md
          - guide/stacks.md
          - guide/quantiles.md
          - guide/gmm.md
          - guide/pure-level.md
          - guide/tuning.md
          - guide/kernels.md
          - guide/integral-equations.md
      - Simulation:
          - guide/studies.md
          - guide/rivals.md
          - guide/power.md
          - guide/paper-tables.md
          - guide/designs.md
          - guide/long-studies.md
  - Notebooks:
      - notebooks/01-tour.md
      - notebooks/02-your-own-equation.md
      - notebooks/03-missing-cause.md
      - notebooks/04-measurement-error.md
      - notebooks/05-instruments.md
      - notebooks/06-capture-recapture.md
      - notebooks/07-kin-cohort.md
      - notebooks/08-yang-prentice.md
      - notebooks/09-simulation-study.md
      - notebooks/10-tuning.md
      - notebooks/11-latent.md
      - notebooks/12-weights-and-standardisation.md
  - Methods:
      - The engine:
          - methods/engine.md
          - methods/checks.md
          - methods/quantiles.md
          - methods/gmm.md
          - methods/cross-fitting.md
          - methods/tuning.md
      - Every fit:
          - methods/formulas.md
          - methods/intervals.md
          - methods/joint.md
      - Regression and treatment effects:
          - methods/glm.md
          - methods/weights.md
      - Time to an event:
          - methods/survival.md
          - methods/competing-risks.md
          - methods/missing-cause.md
          - methods/yang-prentice.md
          - methods/mixture.md
      - Noisy and unseen covariates:
          - methods/measurement-error.md
          - methods/instrument.md
          - methods/capture-recapture.md
          - methods/latent.md
      - Simulation:
          - methods/studies.md
          - methods/long-studies.md
          - methods/reproduction.md
      - Computing:
          - methods/kernels.md
          - methods/integral-equations.md
          - methods/running.md
          - methods/formats.md
      - methods/bibliography.md
  - Reference:
      - Overview: reference/index.md
      - reference/models.md
      - reference/results.md
      - reference/equations.md
      - reference/studies.md
      - reference/estimators.md
      - reference/plots.md
      - reference/laws.md
      - reference/extend.md
      - reference/kernels.md
      - reference/troubleshooting.md
      - reference/limits.md
      - reference/performance.md
  - Contributing:
      - contributing.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.tabs.sticky]
  palette:
    primary: blue grey
    accent: indigo

extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as GitHub's, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

hooks: [scripts/site/hooks.py]
watch: [CONTRIBUTING.md, jaxsemi, kernels]

plugins:
  - search:
      separator: '[\s\-,:;!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            extensions: [scripts/site/constructors.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            heading_level: 3
            line_length: 100
            preload_modules: [jaxsemi_kernels]
            separate_signature: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
