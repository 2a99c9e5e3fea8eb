# @package _global_
# Figure 1a of Cheng et al. 2016: a 100-cube of rank 10, with unit variance and noise of 0.1.

defaults:
  - override /dataset: gcg_cube
  - override /solver: gcg

brief: true
metric: test_relative_error

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.seen: 0.01,0.02
      seed: range(10)
