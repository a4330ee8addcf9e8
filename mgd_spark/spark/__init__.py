"""The session, the distributed engine, and the jobs that run on it."""
