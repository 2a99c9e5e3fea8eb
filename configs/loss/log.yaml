_target_: tensorcomp.losses.Logistic
intercept: null
