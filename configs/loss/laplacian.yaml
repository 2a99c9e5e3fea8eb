# Side graphs. Each kind of graph is one file, or a mapping `{mode:file}`. With none, every mode gets a chain.

# The mode that a single file is for.
mode: 0
# A file with a symmetric matrix of affinities.
affinity: null
# A file of edges, with optional weights.
edges: null
# A file of latitudes and longitudes.
coordinates: null
# A file with a row of features for each slice.
features: null
# The modes whose slices are in order, as times and pixels are.
chain: null
# The loss of the entries: `square`, `log`, `huber` or `capped_l1`.
inner: square
weight: null
decay: null
power: null
