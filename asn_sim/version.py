"""The three numbers that say what made a result."""

__version__ = "0.2.0"

REVISION = 4
"""Part of every trial's hash. Raise it whenever a change alters results."""

FORMAT = 1
"""The layout of a result folder. Raise it only together with a migration."""
