"""Drives a run: its jobs, their supervision, and what Python gets back."""
