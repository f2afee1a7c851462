"""Turns results into Markdown and a chart."""
