"""Plan on the first part of a log, and replay the rest under several policies and settings."""
