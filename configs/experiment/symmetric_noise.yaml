# @package _global_
# Figure 3 of Cai et al. 2019: the error of the factor against the noise, with the paper's plain gradient.

defaults:
  - override /dataset: symmetric_cube
  - override /solver: symmetric_gd

brief: true
metric: test_factor_error
solver:
  rank: 4
  accelerated: false
  max_iter: 500

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.snr: 1,10,100,1000
      seed: range(5)
