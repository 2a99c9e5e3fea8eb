# @package _global_
# A 50,000 x 50,000 matrix of rank 5 from 3 million entries, over ten seeds of the fit.

defaults:
  - override /dataset: fancl_matrix

brief: true
dataset:
  size: 50000
  count: 3000000
  seed: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: variational_cp,fancl
      seed: range(10)
