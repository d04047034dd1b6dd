site_name: hpcopt
use_directory_urls: false # The built pages also open straight from the disk.
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true }
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/table.md
      - tutorials/click-log.md
      - tutorials/spark.md
  - Guides:
      - guides/tables.md
      - guides/data.md
      - guides/linear-models.md
      - guides/regression.md
      - guides/ratings.md
      - guides/networks.md
      - guides/python.md
      - guides/clusters.md
      - guides/spark.md
      - guides/comparing.md
      - guides/moving.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/output.md
      - reference/formats.md
  - Explanation:
      - explanation/performance.md
      - explanation/solvers.md
      - explanation/papers.md
      - architecture.md
