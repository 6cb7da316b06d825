"""The inner loops of the searches for an active set."""
