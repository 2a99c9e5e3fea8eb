_target_: tensorcomp.losses.Square
