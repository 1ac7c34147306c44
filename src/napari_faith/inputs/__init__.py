"""What users give us, checked: settings, numbers, boxes, seeds and text, and the limits on them."""
