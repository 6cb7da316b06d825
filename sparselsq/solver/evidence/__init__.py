"""After a failure: the search for a vector that shows why. Only `certificates.checks` decides whether it does."""
