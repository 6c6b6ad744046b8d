"""Pictures, tables and figures for people."""
