_target_: tensorcomp.regularizers.LSP
theta: 1.0
