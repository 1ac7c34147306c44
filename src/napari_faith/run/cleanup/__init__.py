"""Dropping parts and filling holes, exactly, without ever holding the mask."""
