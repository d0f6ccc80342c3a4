"""The transformation `opfcvx.relax`, which changes the user's own model."""
