_target_: tensorcomp.losses.CappedL1
threshold: 1.345
scale: null
cap: null
