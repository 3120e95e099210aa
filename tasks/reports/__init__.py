"""Self-contained HTML pages, their plots, and CSV exports."""
