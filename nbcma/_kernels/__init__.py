"""The compiled arithmetic. Nothing here imports from the package above."""
