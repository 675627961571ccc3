"""Racing the methods against each other, on one matrix or as the paper does."""
