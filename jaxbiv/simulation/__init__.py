"""Simulated samples, and the schemes that censor them."""
