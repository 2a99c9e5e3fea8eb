_target_: tensorcomp.regularizers.MCP
theta: 3.0
