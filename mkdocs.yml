# The manual. `mkdocs serve` shows it, and `mkdocs build` writes it to site/. It needs no network.
site_name: nnmcmc
site_description: Bayesian inversion for geophysicists, in PyTorch

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, search.highlight]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /examples/

hooks: [scripts/manual/outside_files.py]
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - offline # So that the built pages open from a disk.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual/docstrings.py]
            # One line may describe several arguments. tests/test_api_reference.py checks them against the signatures.
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            inherited_members: true
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home:
      - index.md
      - Install: install.md
      - Terms: terms.md
      - Changelog: changelog.md
  - Tutorials:
      - Check shots: tutorials/checkshots.md
      - A VSP: tutorials/vsp.md
      - A refraction line: tutorials/refraction.md
      - 2-D shots: tutorials/shots.md
      - Your own model: tutorials/own-model.md
  - Guides:
      - By kind of data:
          - Check shots: checkshots.md
          - VSP waveforms: waveforms.md
          - Refraction lines: refraction.md
          - Cross-hole tomography: tomography.md
          - Recorded 2-D shots: shots.md
          - Simulated VSPs: simulated-vsp.md
          - Simulated 2-D surveys: fwi.md
          - Your own model: models.md
          - Priors in Python: priors.md
      - Results:
          - Convergence and warnings: results.md
          - The report: report.md
          - Comparing runs: compare.md
      - Long runs:
          - Stopping and resuming: resuming.md
          - Saved surrogates: filters.md
          - Workers and GPUs: scaling.md
  - Methods:
      - Choosing a method: samplers.md
      - How nnmcmc works: nnmcmc.md
      - Tempering and the evidence: smc.md
      - Gradient methods: gradients.md
      - Thousands of parameters: many-parameters.md
      - Multilevel chains: multilevel.md
      - SVGD: svgd.md
      - Solvers: solvers.md
  - Reference:
      - Commands: experiments.md
      - Settings: settings.md
      - Input files: files.md
      - Output files: outputs.md
      - Python API:
          - api/index.md
          - Posteriors and priors: api/posteriors.md
          - Forward models: api/models.md
          - Sampling and fitting: api/sampling.md
          - Methods: api/methods.md
          - Plug-ins: api/plug-ins.md
  - Benchmarks:
      - benchmarks/index.md
      - Wells: benchmarks/wells.md
      - Refraction: benchmarks/refraction.md
      - 2-D waveforms: benchmarks/waveforms.md
      - Samplers: benchmarks/samplers.md
      - The suite: benchmarks/suite.md
      - Solvers: benchmarks/solvers.md
      - Scaling: benchmarks/scaling.md
      - Heuristics: benchmarks/heuristics.md
      - The papers: benchmarks/papers.md
  - Developing:
      - Architecture: architecture.md
      - Adding a kind of experiment: extending-kinds.md
      - Adding a sampler: extending-samplers.md
      - Writing the manual: manual.md
