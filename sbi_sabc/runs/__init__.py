"""Starting, resuming and extending runs; their progress; and the caches of their results."""
