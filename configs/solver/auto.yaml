# Chosen from the data. null keeps the default of the solver that is chosen.
strength: null
max_rank: null
max_iter: null
tol: null
