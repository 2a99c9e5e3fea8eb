_target_: tensorcomp.CoreNORT
strength: null
max_rank: null
max_iter: 1000
tol: 0.0001
path: true
modes: null
mode_weights: null
