# Entries that several processes share, under `torchrun`.

# A folder of tables whose keys are indices. Each process reads its share of the files.
path: ???
# The size of each mode.
shape: ???
index_base: 0
key_columns: null
value_columns: null
