_target_: tensorcomp.FaNCL
strength: null
max_rank: null
max_iter: 5000
tol: 1.0e-05
path: true
offsets: false
accelerated: true
