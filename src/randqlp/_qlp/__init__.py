"""Rand-QLP in full and at low rank: the routes, and the record that each of them returns."""
