# A knowledge graph.

# A folder of train, valid and test triples, or one file of triples.
path: ???
# That of the files, if it cannot be inferred.
encoding: null
# For solvers other than `n3`: the false triples for each true one.
negatives: 4
