_target_: tensorcomp.regularizers.SCAD
# The singular value from which the penalty is level. It must be above 1.
theta: 3.7
