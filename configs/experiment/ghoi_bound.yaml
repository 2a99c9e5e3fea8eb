# @package _global_
# Figure 2a of Liu et al. 2016: a 100-cube of multilinear rank 10 with 20% seen, by the bound on the rank.

defaults:
  - override /dataset: ghoi_tucker
  - override /solver: ghoi

brief: true
metric: test_relative_error

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver.noiseless: false,true
      solver.max_rank: 10,20,30,40
