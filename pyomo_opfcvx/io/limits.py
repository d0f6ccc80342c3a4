"""Bounds on the input, far above any real case, that keep time and memory linear in its size."""

# After decompression. The largest public case (78,484 buses) has 27 MB.
MAX_FILE_BYTES = 256 * 2**20
# Of brackets, `if` blocks, structs and JSON containers. MATLAB has the same limit on brackets.
MAX_NESTING = 32
# Of MATLAB code. A run of table rows that hold only numbers or names counts as one.
MAX_TOKENS = 1_000_000
# Array entries that a MATLAB file may create or visit: a base, and more for a longer file.
BASE_ENTRIES = 50_000_000
ENTRIES_PER_CHARACTER = 4
# A variable or a field takes about as much memory as this many entries.
ENTRIES_PER_FIELD = 50
MAX_COST_DEGREE = 20
# Calls of `loadcase` while one case is read.
MAX_LOADED_CASES = 8
