# The default: a race of several methods. An option that is `null` keeps the default of `tc.Auto`.

effort: null
max_rank: null
max_iter: null
root: null
blend: null
# More entrants, such as `'[{_target_:tensorcomp.GCG}]'`.
extra_methods: null
# The number of a mode whose slices each have units of their own, or `false` for none.
standardise: null
# With this, `tol` or a regularizer, there is no race: `core_nort` is used, or `admm` for small, well-observed data.
strength: null
# The tolerance of that solver.
tol: null
