"""Nodes, the fusion center, and the billed exchange between them."""
