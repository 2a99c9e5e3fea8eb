# @package _global_
# Table III of Yao, Kwok and Zhong 2015: square matrices of rank 5.

defaults:
  - override /dataset: fancl_matrix
  - override /solver: fancl

brief: true
metric: test_relative_error

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.size: 500,1000,1500,2000
      solver.accelerated: true,false
      seed: 0,1,2
