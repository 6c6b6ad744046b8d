"""Checks, errors, files, threads and compiling. Nothing here knows of chains."""
