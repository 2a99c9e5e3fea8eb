_target_: tensorcomp.GCG
strength: null
max_rank: null
max_iter: 3000
tol: 1.0e-05
path: true
accelerated: true
