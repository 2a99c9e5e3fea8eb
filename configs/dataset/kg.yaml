# A knowledge graph.

# A folder of train, valid and test triples, or one file of triples.
path: ???
# That of the files, if it cannot be inferred.
encoding: null
# What each column is, such as `[head,tail,relation,skip]`. Null takes it from a header, or else from the labels.
columns: null
# Whether the first row names the columns. Null infers it.
header: null
# The character between the cells. Null infers it.
delimiter: null
# For the solvers of tensors: the false triples for each true one.
negatives: 4
