"""Bounds on the input, far above any real case, that keep time and memory linear in its size."""

# After decompression. The largest public case (78,484 buses) has 27 MB.
MAX_FILE_BYTES = 256 * 2**20
# Of brackets, `if` blocks, structs and JSON containers.
MAX_NESTING = 40
# Of MATLAB code. A run of table rows that hold only numbers or names counts as one.
MAX_TOKENS = 2_000_000
# Array entries that a MATLAB file may create or visit: a base, and more for a longer file.
BASE_ENTRIES = 20_000_000
ENTRIES_PER_CHARACTER = 4
MAX_COST_DEGREE = 20
