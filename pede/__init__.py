"""Millepede II: least-squares detector alignment with very many global and local parameters."""
