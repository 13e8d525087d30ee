"""What comes with asn-sim for researchers to vary: strategies and metrics."""
