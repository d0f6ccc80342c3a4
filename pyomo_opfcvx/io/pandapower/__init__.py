"""pandapower networks, through the conversion that its own OPF uses."""
