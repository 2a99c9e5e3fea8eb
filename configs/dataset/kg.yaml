# A folder of train, valid and test triples, or one file of triples.
path: ???
encoding: null
# The options of tensorcomp.kg.fit.
checkpoint: null
negatives: 4
