"""What leaves a search: results, history, plots, progress and checkpoints."""
