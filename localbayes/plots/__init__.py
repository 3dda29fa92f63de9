"""The only user of matplotlib, imported when a plot is first asked for."""
