site_name: tensorcomp
site_description: A PyTorch toolkit for tensor completion
copyright: The tensorcomp authors, under the BSD 3-clause licence

theme:
  name: material
  font: false  # so that the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
plugins: [search]
hooks: [scripts/manual/hooks.py]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - The main uses:
      - experiments.md
      - torch.md
      - knowledge-graphs.md
  - Your data:
      - tensors.md
      - components.md
      - ratings.md
      - series.md
      - tables.md
      - pictures.md
  - Using it:
      - features.md
      - files.md
      - automatic.md
      - intervals.md
      - solvers.md
      - losses.md
      - integrations.md
      - scaling.md
  - Methods:
      - Overview and notation: methods/index.md
      - methods/variational.md
      - methods/nort.md
      - methods/fancl.md
      - methods/ghoi.md
      - methods/gcg.md
      - methods/symmetric.md
      - methods/kriging.md
      - methods/side.md
      - methods/autoregression.md
      - methods/mixtures.md
      - methods/patches.md
      - methods/implicit.md
      - methods/links.md
      - methods/propagation.md
  - Reference:
      - reference/api.md
      - reference/configuration.md
      - glossary.md
      - benchmarks.md
      - papers.md
  - For contributors:
      - contributing.md
      - architecture.md
      - extending.md
