"""Pictures and gridded fields: planes, their damage, a smooth fill, and groups of similar patches."""
