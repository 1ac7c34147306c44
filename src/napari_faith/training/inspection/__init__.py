"""What a scan tells before the first click: its noise, its darkest material, its blur and its padding."""
