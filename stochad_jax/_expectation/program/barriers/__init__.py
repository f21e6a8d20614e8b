"""Rewriting a barrier that is tested date by date as one comparison of its nearest date.

All methods get a barrier right without this, but in up to ten times the time. Whatever is not
recognised here is left to them.
"""
