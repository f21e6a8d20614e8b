"""Rewriting a barrier that is tested date by date, so that it has one comparison."""
