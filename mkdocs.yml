site_name: localbayes
use_directory_urls: false
hooks: [docs/pages.py]
watch: [README.md, vignettes, localbayes]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - Case studies:
      - vignettes/1-first-steps.md
      - vignettes/2-theory-curve.md
      - vignettes/3-change-point.md
      - vignettes/4-additive-model.md
      - vignettes/5-serial-errors.md
      - vignettes/6-repeated-measures.md
      - vignettes/7-centiles.md
      - vignettes/8-rates-and-risks.md
      - vignettes/9-the-papers-estimators.md
      - vignettes/10-from-table-to-report.md
  - Manual:
      - docs/formulas.md
      - docs/families.md
      - docs/dependence.md
      - docs/results.md
      - docs/questions.md
      - docs/integrations.md
      - docs/migrating.md
      - docs/model.md
      - docs/method.md
      - docs/benchmarks.md
      - docs/limits.md
      - docs/architecture.md
      - data/README.md
  - API reference: reference.md
