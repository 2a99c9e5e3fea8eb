# For a knowledge graph: message passing alone.

_target_: tensorcomp.kg.Propagation
layers: null
senders: 96
width: 32
max_epochs: null
learning_rate: 0.008
effort: 1.0
