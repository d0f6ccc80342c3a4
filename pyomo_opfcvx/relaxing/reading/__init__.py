"""A model's rows, ranges and buses, as the later steps see them."""
