"""Figures. They are drawn from tables and run no solver."""
