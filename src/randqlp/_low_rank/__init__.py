"""Low-rank approximation: one iteration, and the rules that stop it."""
