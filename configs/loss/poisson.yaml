_target_: tensorcomp.losses.Poisson
intercept: null
