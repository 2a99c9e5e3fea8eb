# The options of tensorcomp.Auto, which races several methods; null keeps the default.
effort: null
max_rank: null
max_iter: null
root: null
blend: null
# More entrants, such as '[{_target_:tensorcomp.GCG}]'.
extra_methods: null
# With one of these, or a regularizer, CoreNORT or ADMM is used alone.
strength: null
tol: null
