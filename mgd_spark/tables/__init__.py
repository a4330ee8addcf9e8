"""Schemas, input rules, and the conversion between tables and blocks."""
