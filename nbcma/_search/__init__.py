"""Which points come next, and which one is the answer."""
