"""The operator's image, built with no Docker engine."""
