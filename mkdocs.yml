site_name: fitsstream
site_dir: build/site
strict: true
use_directory_urls: false # so that the site also opens from a disk
hooks: [docs/hooks.py] # the order of the pages is that of docs/index.md
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false # it would come from another site
extra_css: [site.css]

markdown_extensions:
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
