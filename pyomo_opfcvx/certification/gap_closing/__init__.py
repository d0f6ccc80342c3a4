"""Close a gap by bound tightening and spatial branch and bound."""
