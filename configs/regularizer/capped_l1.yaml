_target_: tensorcomp.regularizers.CappedL1
# The singular value from which the penalty is level.
theta: 2.0
