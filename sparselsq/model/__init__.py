"""From the caller's problem to a real, equilibrated System, and from its answers back."""
