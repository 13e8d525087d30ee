"""One scene through the network, WPE and the metrics to a row. Start at `steps`."""
