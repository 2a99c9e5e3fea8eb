_target_: tensorcomp.SymmetricGD
strength: null
max_rank: null
max_iter: 5000
tol: 1.0e-05
path: true
rank: null
accelerated: true
