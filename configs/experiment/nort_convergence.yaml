# @package _global_
# Figure 1 of Yao et al. 2022: NORT against sNORT, at a fixed strength and the true rank from the first iteration.

defaults:
  - override /dataset: nort_cube
  - override /solver: nort

brief: true
solver:
  strength: 0.3
  max_rank: 5
  path: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver.momentum: true,false
