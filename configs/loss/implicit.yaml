_target_: tensorcomp.losses.Implicit
weight: null
