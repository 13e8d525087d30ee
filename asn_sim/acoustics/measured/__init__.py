"""Measured impulse responses, in the file formats that people have them in."""
