_target_: tensorcomp.regularizers.MCP
# The singular value from which the penalty is level.
theta: 3.0
