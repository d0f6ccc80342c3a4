"""Results for people: what is said of each, and how a terminal and a notebook show it."""
