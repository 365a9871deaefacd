"""What the user asked for: the settings, the observation and the appended rows."""
