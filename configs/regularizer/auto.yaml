# The solver's default.
{}
