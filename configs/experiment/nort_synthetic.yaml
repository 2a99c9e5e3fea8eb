# @package _global_
# Table 3 of Yao et al. 2022: the 200-cube of rank 5.

defaults:
  - override /dataset: nort_cube

brief: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: core_nort,nort
      seed: 0,1,2,3,4
