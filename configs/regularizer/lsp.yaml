_target_: tensorcomp.regularizers.LSP
# The smaller it is, the less large singular values are shrunk.
theta: 1.0
