_target_: tensorcomp.datasets.planted.draw_cube
size: 200
rank: 5
count: null
noise: 0.01
seed: ${seed}
