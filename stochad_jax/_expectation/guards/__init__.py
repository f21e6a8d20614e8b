"""Keeping both branches of a comparison valid when a method forces its outcome."""
