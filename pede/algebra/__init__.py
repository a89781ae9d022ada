"""Matrices, their products and factorisations, and the algebra of constraints."""
