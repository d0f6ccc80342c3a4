"""Bounds from both sides, their proofs, and the driver that brings them together."""
