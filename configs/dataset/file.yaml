# Your own file. `tensorcomp FILE` is short for `dataset=file dataset.path=FILE`. What is `null` is inferred.

_target_: tensorcomp.io.open_source
path: ???
key_columns: null
value_columns: null
fold_time: null
variable: null
mask: null
# What white in the mask stands for: `observed` or `gaps`. Null means observed, with a warning if that looks wrong.
mask_marks: null
missing: null
shape: null
index_base: null
header: null
delimiter: null
decimal: null
day_first: null
encoding: null
kinds: null
# Whether steps in time that have no row get one.
add_rows: true
# Whether places that no frame of a stack has, such as land in a map of the sea, are filled too.
fill_unobserved: false
