"""From one space to another: find a transform, and take data through it."""
