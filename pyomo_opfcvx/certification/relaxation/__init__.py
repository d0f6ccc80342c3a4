"""Any problem's relaxation: its blocks, its cuts, and the valid bound that it gives."""
