"""The front doors. Each validates its arguments once, calls the layers below, and builds the result."""
