"""The results of an adjustment as JSON, CSV and HTML."""
