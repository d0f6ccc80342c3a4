"""A network's data as the problem: points checked by Ohm's law, bounds by the dual function."""
