"""Make convex the rows that are not so in the products."""
