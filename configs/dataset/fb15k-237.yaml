# A knowledge graph, in its usual split: Freebase's facts on 14,541 entities.

# That of the data set.
name: fb15k-237
# Where data sets are kept. Null is `$TENSORCOMP_DATA` if that is set, and otherwise the user's cache.
folder: null
# For the solvers of tensors: the false triples for each true one.
negatives: 4
