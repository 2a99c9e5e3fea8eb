# 100,000 ratings of films, with the usual split u1.

_target_: tensorcomp.datasets.named.open_named
name: movielens-100k
folder: null
