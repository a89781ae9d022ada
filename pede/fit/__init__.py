"""The driver: from settings and stored records to the final state."""
