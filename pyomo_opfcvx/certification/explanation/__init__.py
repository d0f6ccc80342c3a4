"""What a result means: its tables, the limits that bind, and why no operating point exists."""
