# @package _global_
# Table VI of Yao, Kwok and Zhong 2015: half of MovieLens to fit, a quarter to validate and a quarter to test.

defaults:
  - override /solver: fancl

brief: true
split:
  hide: 0.25
  valid: 0.25

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: movielens-100k,movielens-1m
      regularizer: auto,nuclear
      solver.offsets: false,true
