_target_: tensorcomp.regularizers.CappedL1
theta: 2.0
