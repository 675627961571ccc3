"""The factorization as an object: its spectrum, its rank, solving and storing."""
