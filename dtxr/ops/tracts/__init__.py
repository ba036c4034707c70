"""Streamlines: tracing them lazily, and turning them into numbers."""
