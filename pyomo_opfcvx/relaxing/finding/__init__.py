"""Find a model's voltages from the shape of its expressions."""
