# The manual as a site: `make docs` builds it into site/.
site_name: Feederworth
site_description: "Home batteries or a feeder upgrade: which, when, and what is waiting worth?"
use_directory_urls: false  # so that it opens from a folder, with no server
exclude_docs: /site/
hooks: [docs/site/hooks.py]

# Any of these fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # which the reader's browser would fetch from Google
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
  - toc:
      permalink: true
      toc_depth: 2
      # GitHub's anchors, so that one link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source, and import nothing
            filters: ["!^_", "!^model_config$"]
            members_order: alphabetical
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - Getting started:
      - installing.md
      - tutorial.md
      - glossary.md
  - Guides:
      - your-feeder.md
      - running-on-a-cluster.md
      - reusing-a-policy.md
  - Planning:
      - studies.md
      - battery-incentive.md
      - decision.md
      - A fleet of feeders: fleet.md
  - Other studies:
      - thesis.md
      - impact.md
      - community-storage.md
      - pv-game.md
      - valuation-studies.md
      - papers.md
  - The network:
      - feeders.md
      - customers.md
      - power-flow.md
  - The homes:
      - meters.md
      - households.md
      - weather.md
      - appliances.md
      - batteries.md
      - dispatch.md
  - Reference:
      - keys.md
      - cluster.md
      - real-options.md
      - compatibility.md
  - Python API:
      - api.md
      - pipeline: api/pipeline.md
      - pipeline.report: api/pipeline.report.md
      - profiles: api/profiles.md
      - profiles.meters: api/profiles.meters.md
      - hem: api/hem.md
      - pfa_models: api/pfa_models.md
      - networks: api/networks.md
      - networks.batch: api/networks.batch.md
      - networks.curtailment: api/networks.curtailment.md
      - networks.storage: api/networks.storage.md
      - networks.works: api/networks.works.md
      - rov: api/rov.md
      - dask_config: api/dask_config.md
  - Contributing:
      - architecture.md
      - development.md
