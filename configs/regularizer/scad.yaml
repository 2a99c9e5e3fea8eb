_target_: tensorcomp.regularizers.SCAD
theta: 3.7
