# A picture of a building, scaled to 0 to 1.

_target_: tensorcomp.datasets.named.open_named
name: facade
folder: null
