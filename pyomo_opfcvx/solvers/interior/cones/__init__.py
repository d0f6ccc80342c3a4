"""The cones, each behind the interface in `interface`."""
