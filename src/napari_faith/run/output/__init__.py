"""A run leaves these on disk: its hidden folder and journals, and then the mask and its record."""
