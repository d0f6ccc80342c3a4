"""Results as a DataFrame, as CSV, and as text for a terminal or a paper."""
