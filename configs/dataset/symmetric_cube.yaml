_target_: tensorcomp.datasets.planted.draw_symmetric
size: 100
rank: 4
seen: 0.1
snr: null
seed: ${seed}
