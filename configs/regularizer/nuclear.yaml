_target_: tensorcomp.regularizers.Nuclear
