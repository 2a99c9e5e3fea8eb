_target_: tensorcomp.regularizers.TNN
# How many singular values go unpenalised.
theta: 3
