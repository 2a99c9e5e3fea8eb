# The options of tensorcomp.read; null means inferred.
_target_: tensorcomp.io.open_source
path: ???
key_columns: null
value_column: null
variable: null
missing: null
shape: null
index_base: null
delimiter: null
decimal: null
encoding: null
