"""What a run leaves on disk: its hidden folder and journals, and then the mask and its record."""
