"""ABC with exact importance weights: the pool of draws, the kernel and the evidence."""
