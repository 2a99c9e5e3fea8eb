_target_: tensorcomp.datasets.planted.draw_tucker
size: 100
order: 3
rank: 10
seen: 0.2
noise: 0.0
seed: ${seed}
