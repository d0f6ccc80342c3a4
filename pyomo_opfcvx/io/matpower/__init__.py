"""MATPOWER's case struct, from any container, to Egret data."""
