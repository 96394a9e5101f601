site_name: decpomdp-envs
site_description: Plan, evaluate and simulate Dec-POMDPs.
use_directory_urls: false  # so that the pages also open from disk

# Nothing may load from another host: hence no web fonts, and no repo_url, which calls an API.
theme:
  name: material
  font: false
  icon:
    logo: material/graph-outline
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Use the dark theme }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Use the light theme }
extra_css: [assets/site.css]
extra_javascript: [assets/layout.js, assets/search.js]

nav:
  - Getting started:
      - Home: index.md
      - A first controller: tutorials/first-controller.md
      - Glossary: glossary.md
  - Tutorials:
      - Why seeking risk helps: tutorials/risk.md
      - How much memory a task needs: tutorials/memory.md
      - Your own problem: tutorials/own-problem.md
      - Drones with a budget: tutorials/drones.md
      - A warehouse with a brief: tutorials/warehouse.md
      - A network of load balancers: tutorials/load-balancers.md
      - Maintaining a pumping station: tutorials/maintenance.md
      - Plan for your own environment: tutorials/own-environment.md
      - A team's policy on one page: tutorials/foraging.md
      - MARL and the true gap: tutorials/marl.md
      - Train, then diagnose: tutorials/diagnose.md
      - Your own planner: tutorials/own-planner.md
  - Guides:
      - Building models: models.md
      - Factored models: factored.md
      - Your own environment: own-environment.md
      - Learning trees from episodes: tree-search.md
      - Planning and evaluating: planning.md
      - Goals, constraints and risk: objectives.md
      - Tuning and sensitivity: rules.md
      - Simple plans: simple-plans.md
      - Communication: communication.md
      - Large teams: teams.md
      - Independent parts: parts.md
      - The moves of the search: moves.md
      - Baselines: baselines.md
      - Upper bounds: bounds.md
      - Finite-state controllers: controllers.md
      - Inspecting and exporting: inspecting.md
      - Decision trees: trees.md
      - Environments: environments.md
      - Trained policies: learning.md
      - Distilling a policy: distilling.md
      - The learning suite: learning-suite.md
      - Sweeps: sweeps.md
  - Reference:
      - Command line: cli.md
      - Python API: api.md
      - Benchmarks:
          - Gallery: benchmarks/index.md
          - benchmarks/dectiger.md
          - benchmarks/recycling.md
          - benchmarks/box-pushing.md
          - benchmarks/mars-rovers.md
          - benchmarks/broadcast.md
          - benchmarks/grid-small.md
          - benchmarks/grid-3x3.md
          - benchmarks/fire-fighting.md
          - benchmarks/delayed-cue.md
          - benchmarks/cue-relay.md
          - benchmarks/matrix-games.md
          - benchmarks/two-step.md
          - benchmarks/tiny-hanabi.md
          - benchmarks/switch-riddle.md
          - benchmarks/trade-comm.md
          - benchmarks/switch.md
          - benchmarks/fire-fighting-graph.md
          - benchmarks/aloha.md
          - benchmarks/wireless-access.md
          - benchmarks/sysadmin.md
          - benchmarks/k-out-of-4.md
          - benchmarks/k-out-of-5.md
          - benchmarks/fatigue.md
          - benchmarks/traffic-lights.md
      - File formats: formats.md
      - Limits: limits.md
      - The algorithm: algorithm.md
      - Results: results.md
      - Results for large teams: team-results.md
      - Results on applications: applications.md
      - Speed: speed.md
      - Architecture: architecture.md

exclude_docs: |
  /hooks/
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks/formulas.py
  - docs/hooks/examples.py
  - docs/hooks/reference.py

plugins:
  - search:
      separator: '[\s\-,:=\[\]()"`/]+|\.(?!\d)'  # so that "(FSC)" and "planners.solve" are words
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - admonition
  - attr_list
  - def_list
  - footnotes
  - md_in_html
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight: { line_spans: __span }  # layout.js indents each line's wrapped part
  - pymdownx.snippets:
      base_path: [!relative $config_dir, !relative $docs_dir]
      check_paths: true
  - pymdownx.superfences
  - pymdownx.tabbed: { alternate_style: true }
