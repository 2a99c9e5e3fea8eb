_target_: tensorcomp.ADMM
strength: null
max_rank: null
max_iter: 2000
tol: 1.0e-05
path: true
modes: null
mode_weights: null
