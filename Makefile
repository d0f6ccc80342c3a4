.PHONY: test lint types format benchmarks

test:
	pytest -n auto

lint:
	ruff check .
	ruff format --check .

types:
	mypy

format:
	ruff check --fix .
	ruff format .

# About an hour and a half on two cores; docs/performance.md describes each.
benchmarks:
	for name in paper sweep matpower_cases reading periods speed scale gaps; do \
	    python benchmarks/$$name.py || status=1; \
	done; exit $${status:-0}
