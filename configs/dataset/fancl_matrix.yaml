_target_: tensorcomp.datasets.planted.draw_matrix
size: 500
rank: 5
count: null
noise: 0.1
seed: ${seed}
