"""The output that goes over the records again."""
