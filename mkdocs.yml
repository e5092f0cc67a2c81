site_name: optpc
site_description: Optimal diagonal preconditioning, with a proof
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Quick start: index.md
  - Installing: install.md
  - Which do I use?: which.md
  - Use:
      - Small blocks: blocks.md
      - The optimal scaling in SciPy: scipy.md
      - PETSc: petsc.md
      - Many right-hand sides: many-right-hand-sides.md
      - The block optimum: block-optimum.md
      - Fewest iterations: iterations.md
      - Large, matrix-free and tall: large.md
      - Saving and caching: saving.md
      - Command line: command-line.md
      - Matrix files: files.md
  - Reference:
      - Scaling a matrix: scaling.md
      - Two-sided scaling: two-sided.md
      - Methods: methods.md
      - API: api.md
      - Limits: limits.md
  - Background:
      - The method and the proof: low-rank.md
      - The interior-point method: interior-point.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
  - For contributors: architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
