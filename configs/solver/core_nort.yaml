_target_: tensorcomp.CoreNORT
strength: null
max_rank: null
max_iter: 1000
tol: 0.0001
modes: null
mode_weights: null
