"""Whether a finished run has found a minimum: a poll, then a bowl or a second run."""
