"""The fit: from stored records to the final state."""
