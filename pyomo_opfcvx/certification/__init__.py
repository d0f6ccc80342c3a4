"""One search for cases and Pyomo models: local solutions set against valid bounds."""
