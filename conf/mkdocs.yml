# The manual as a site. scripts/site.sh builds it.
site_name: mgd_spark
docs_dir: ../docs
site_dir: ../site
hooks: [../scripts/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options: {show_root_heading: true, heading_level: 3, separate_signature: true, show_signature_annotations: true,
                    merge_init_into_class: true, show_source: false, show_bases: false, show_if_no_docstring: true,
                    members_order: source, filters: ["!^_", "!^(after_fork|trusted)$"]}
nav:
  - Start:
      - index.md
      - install.md
      - overview.md
      - tutorial.md
  - Guides:
      - Run it:
          - pipeline.md
          - cluster.md
          - airflow.md
          - operations.md
          - upgrading.md
      - Plan:
          - prepare.md
          - scored-views.md
          - flights.md
          - goals.md
          - line-items.md
          - frequency-caps.md
          - auction.md
          - quotes.md
          - pacing.md
          - contract-life.md
      - Decide by evidence:
          - backtest.md
          - explain.md
          - analysis.md
      - Serve:
          - serving.md
          - java.md
          - roulette.md
          - ad-server.md
          - server.md
          - events.md
  - Reference:
      - commands.md
      - api.md
      - signatures.md
      - tables.md
      - porting.md
      - glossary.md
  - How it works:
      - model.md
      - architecture.md
      - benchmarks.md
      - contributing.md
