"""From the scanner's images to a signal that is fit to model."""
