"""One run from start to finish: budget, stages, stopping, progress and checkpoints."""
