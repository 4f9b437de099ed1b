site_name: phmc_jax
site_dir: output/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_root_members_full_path: false
            merge_init_into_class: true
            docstring_section_style: list
            # Arguments that share a meaning share a line.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/griffe_extension.py]
exclude_docs: griffe_extension.py
nav:
  - index.md
  - getting-started.md
  - kinks.md
  - regression.md
  - imaging.md
  - models.md
  - penalties.md
  - tuning.md
  - strategies.md
  - long-runs.md
  - accelerators.md
  - interop.md
  - method.md
  - performance.md
  - paper.md
  - reference.md
  - api.md
  - changelog.md
  - architecture.md
