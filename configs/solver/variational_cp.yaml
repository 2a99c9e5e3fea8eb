_target_: tensorcomp.VariationalCP
strength: null
max_rank: null
max_iter: 2000
tol: 1.0e-04
path: true
slice_noise: false
