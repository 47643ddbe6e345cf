site_name: jaxgam
site_description: Generalized additive and mixed models for Python, with R's formulas and R's answers
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - A first model: index.md
  - Coming from mgcv and lme4: differences.md
  - Formulas and data: data.md
  - Smooths: smooths.md
  - Families: families.md
  - Smoothness and penalties: smoothness.md
  - Shape constraints: shapes.md
  - Quantiles: quantiles.md
  - Linear and mixed models: mixed.md
  - Means, differences and slopes: effects.md
  - Inference: inference.md
  - Gallery: gallery.md
  - Large data: large.md
  - Devices and clusters: clusters.md
  - Plugins: plugins.md
  - The model file: model-file.md
  - Limits: limits.md
  - Speed: speed.md
  - Methods: methods.md
  - Architecture: architecture.md
  - Reference: reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src, packages/gam-core/src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warnings: false
