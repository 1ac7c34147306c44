"""Checks of user input: settings, numbers, boxes, seeds and text, and the limits on them."""
