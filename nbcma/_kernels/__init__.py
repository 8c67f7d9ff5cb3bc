"""The arithmetic that all variants share. It compiles, and also runs as plain Python."""
