"""Build script, Markdown extension and theme overrides of the manual, and its page generators."""
