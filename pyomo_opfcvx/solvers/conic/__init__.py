"""The conic form, its back ends, and the valid bound that checks them."""
