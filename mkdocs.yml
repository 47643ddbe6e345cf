site_name: jaxgam
site_description: Generalized additive and mixed models for Python, with R's formulas and R's answers
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start:
      - A first model: index.md
      - Tutorial: tutorial.md
      - Choosing a function: choosing.md
      - Coming from R: differences.md
  - Worked examples:
      - A seasonal series: worked/seasons.md
      - Counts with exposure: worked/counts.md
      - Counts with extra zeros: worked/zeros.md
      - Repeated measures: worked/groups.md
      - A map: worked/map.md
      - A price curve: worked/prices.md
      - Large files: worked/files.md
  - Models:
      - Formulas and data: data.md
      - Smooths: smooths.md
      - Families: families.md
      - Extra zeros and dispersion: zeros.md
      - Smoothness and penalties: smoothness.md
      - Shape constraints: shapes.md
      - Quantiles: quantiles.md
      - Linear and mixed models: mixed.md
  - Results:
      - Means, differences and slopes: effects.md
      - Inference: inference.md
      - Gallery: gallery.md
      - Scoring elsewhere: scoring.md
  - Scale:
      - Large data: large.md
      - Devices and clusters: clusters.md
      - Limits: limits.md
      - Speed: speed.md
  - Inside:
      - Plugins: plugins.md
      - The model file: model-file.md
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
