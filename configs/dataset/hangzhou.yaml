# Metro passengers by station, day and interval.

_target_: tensorcomp.datasets.named.open_named
name: hangzhou
folder: null
