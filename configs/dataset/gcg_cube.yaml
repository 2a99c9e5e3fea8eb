_target_: tensorcomp.datasets.planted.draw_unit_cube
size: 100
rank: 10
seen: 0.02
noise: 0.1
seed: ${seed}
