"""Questions to a finished fit: residuals, weak modes, sampled errors, saved equations."""
