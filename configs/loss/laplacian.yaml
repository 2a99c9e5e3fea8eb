# Each kind of graph is a file for `mode`, or a mapping {mode: file}. With none, every mode gets a chain.
mode: 0
affinity: null
edges: null
coordinates: null
features: null
chain: null  # the modes whose slices are in order
inner: square
weight: null
decay: null
power: null
