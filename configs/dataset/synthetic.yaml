_target_: tensorcomp.datasets.synthetic
shape: [200, 200, 200]
rank: 5
seen: 0.024
noise: 0.01
labels: false
seed: ${seed}
