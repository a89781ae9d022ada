"""`millepede.html`: readers of the `millepede.*` files, the advice that follows from them, and the page."""
