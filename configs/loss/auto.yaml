# The default: whatever the solver would take.

{}
