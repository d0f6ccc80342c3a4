"""The matplotlib figures; `catalog` says which a result gets."""
