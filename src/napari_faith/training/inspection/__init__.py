"""Inspection measures what a scan tells before the first click."""
