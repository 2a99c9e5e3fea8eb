_target_: tensorcomp.losses.Huber
threshold: 1.345
scale: null
