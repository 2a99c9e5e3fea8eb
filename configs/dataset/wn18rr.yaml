# A knowledge graph, in its usual split: WordNet's relations among 40,943 senses.

# That of the data set.
name: wn18rr
# Where data sets are kept. Null is `$TENSORCOMP_DATA` if that is set, and otherwise the user's cache.
folder: null
# For the solvers of tensors: the false triples for each true one.
negatives: 4
