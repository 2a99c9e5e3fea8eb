# For a knowledge graph: embeddings, averaged over runs, and with paths where they help.

_target_: tensorcomp.kg.N3
rank: 200
strength: null
relation_weight: null
complex: true
max_epochs: null
learning_rate: 0.2
samples: 1000
effort: 1.0
paths: null
average: true
