"""Paired observations: the container, its checks, and reading from tables and files."""
