"""The file of a run: its format, its migrations, and saving at intervals."""
