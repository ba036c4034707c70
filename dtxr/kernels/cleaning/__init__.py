"""Noise, ringing, motion, eddy currents and distortion."""
