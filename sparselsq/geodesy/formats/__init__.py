"""Survey files to a Network: one format a file."""
