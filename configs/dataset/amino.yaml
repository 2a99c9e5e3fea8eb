# The fluorescence of five mixtures of three amino acids.

_target_: tensorcomp.datasets.named.open_named
name: amino
folder: null
