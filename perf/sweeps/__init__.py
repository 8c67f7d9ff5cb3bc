"""Seeded families of problems that show whether `success` is true. Each file has a `trial`."""
