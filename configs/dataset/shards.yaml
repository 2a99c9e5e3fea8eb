# Under torchrun: a folder of tables whose keys are indices, of which each process reads its share.
path: ???
shape: ???
index_base: 0
key_columns: null
value_columns: null
