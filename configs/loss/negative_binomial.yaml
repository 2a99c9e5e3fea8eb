_target_: tensorcomp.losses.NegativeBinomial
dispersion: null
intercept: null
