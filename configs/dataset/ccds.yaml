# 17 climate quantities by place and month.

_target_: tensorcomp.datasets.named.open_named
name: ccds
folder: null
