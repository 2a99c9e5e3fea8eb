_target_: tensorcomp.datasets.kinetic
seen: 0.05
seed: ${seed}
