"""Other people's models: finding their voltages, lifting, and the transformation."""
