_target_: tensorcomp.regularizers.TNN
theta: 3
