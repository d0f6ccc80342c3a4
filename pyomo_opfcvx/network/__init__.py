"""One validated per-unit view of Egret data, and its graph."""
