"""Rand-QLP, as in the paper by Kaloorazi, Liu, Chen and de Lamare (arXiv:2110.01011)."""
