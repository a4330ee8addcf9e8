"""The mgd command."""
