# For a knowledge graph: one run of CP with the N3 penalty, as Lacroix et al. 2018 publish it.

_target_: tensorcomp.kg.N3
rank: 200
strength: null
relation_weight: 0
complex: false
max_epochs: null
learning_rate: 0.2
samples: 1000
effort: 1.0
paths: false
average: false
