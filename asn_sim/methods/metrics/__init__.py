"""The built-in metrics, one in each file. Those that start with _ are their helpers."""
