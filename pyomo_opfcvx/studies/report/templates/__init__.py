"""The report's Jinja templates, style sheet and script."""
