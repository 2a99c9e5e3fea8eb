# A hyperspectral picture.

_target_: tensorcomp.datasets.named.open_named
name: indian-pines
folder: null
