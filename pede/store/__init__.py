"""Decoded records, and the passes over them."""
