# A million ratings of films.

_target_: tensorcomp.datasets.named.open_named
name: movielens-1m
folder: null
