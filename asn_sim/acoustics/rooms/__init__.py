"""Simulated rooms: from a floor plan to impulse responses, by image sources."""
