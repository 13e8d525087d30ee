"""The metrics, one in each file, and what they share."""
