"""Schemas, input rules and readers, and the Delta plan store."""
